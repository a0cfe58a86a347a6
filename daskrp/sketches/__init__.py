"""One-pass summaries of an array.

A recipe is a few bytes of sizes and seeds. Called on a block at an offset, it gives that block's terms
for each of its `outputs`; the terms of all blocks add up, in any order, to the sketch. The recipe then
recovers a decomposition from those sums alone. It holds no state and does not care who does the adding:
a decomposition's first pass, or a sketch object that keeps the sums between updates.
"""
