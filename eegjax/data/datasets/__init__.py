"""From a folder to recordings: the public corpora, BIDS, plain folders and the simulator; downloads."""
