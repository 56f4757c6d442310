"""`compare`: whether a known column goes with the networks, and which connections carry that.

Start at `api`. `observations` decides what is shuffled, `permuting` does the work,
`subnetworks` finds connected pairs, and `result` is what people hold.
"""
