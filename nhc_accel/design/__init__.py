"""What the user knows of the study, and the wrappers that apply a rule to suit it.

Start at `study_design`. A wrapper goes from one population's prepared networks to a Clustering:
`exact` hands them to the rule, `samples` hands it samples, `subjects` hands on each subject's mean,
and `in_time` weighs the rule's answer against the eras of a series.
"""
