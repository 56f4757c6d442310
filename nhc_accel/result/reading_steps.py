"""What the reader did to the networks, in sentences that name no file, network or person."""

from collections.abc import Sequence

# By a phrase of the reader's note.
SENTENCES = {
    "were summed": "Repeated rows for one pair were summed.",
    "with no weight were left out": "Rows with no weight were left out.",
    "with no event were left out": "Periods with no event were left out.",
    "samples with a gap were left out": "Samples with a gap were left out.",
    "incomplete network(s) were left out": "Incomplete networks were left out.",
    "were dropped from all": "Nodes that some networks lacked were dropped from all.",
    "the missing ones were added": "Nodes that a network lacked were added with no edges.",
    "the most similar networks": "Missing entries were filled from the most similar networks.",
    "the other networks (0": "Missing entries were filled with their mean.",
    "were taken as no edge": "Missing weights were taken as no edge.",
    "were given no correlations": "Missing channels were given no correlations.",
    "negative weights were dropped": "Negative weights were dropped.",
    "negative weights were made positive": "Negative weights were made positive.",
    "were mirrored": "Networks that were given as one triangle were mirrored.",
    "had their two directions added": "The two directions of each pair were added.",
}


def reading_steps(notes: Sequence[str]) -> list[str]:
    """A result without its networks has these sentences in place of the reader's notes."""
    return [
        sentence
        for phrase, sentence in SENTENCES.items()
        if any(phrase in note or note == sentence for note in notes)
    ]
