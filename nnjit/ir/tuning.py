"""The cost model: every number that decides how fast the code is, and never what it computes.

Costs are in the time of one vector multiply-add. Those for application processors were fitted to
the benchmark models on an AMD Zen 3 with AVX2 (32 KiB of L1 and 512 KiB of L2); AVX-512 and NEON
take them over untimed. Those for microcontrollers were fitted to the instructions that QEMU counts
for the MLPerf Tiny models and the examples, on a Cortex-M4 and an M55.
"""

from __future__ import annotations

from fractions import Fraction

from nnjit.targets import Target

# Register tiles. One pass of a tile of h rows × v vectors along the depth has h·v multiply-adds and
# h + v loads.


def pass_cost(products: float, loads: float, height: int, vectors: int, target: Target) -> float:
    if target.is_microcontroller:
        # One instruction at a time.
        return products + loads + LOOP_COST + height * ROW_ADDRESS_COST
    # The units work at once, so the busiest one sets the pace.
    busiest = max(products, SUMS_IN_FLIGHT, PANEL_VECTOR_COST * vectors, LOAD_COST * loads)
    return busiest + LOAD_ISSUE_COST * loads + LOOP_COST


SUMS_IN_FLIGHT = 8
"""The independent sums that keep the core busy: a multiply-add's latency times the units."""
PANEL_VECTOR_COST = 4
"""To stream one vector of a panel from L2."""
LOAD_COST = 1.1
"""For a load from L1, where the load units are the busiest."""
LOAD_ISSUE_COST = 0.25
"""What a load costs even where they are not, since it must be decoded."""
LOOP_COST = 1
WIDENING_COST, DECODING_COST = 0.5, 3
"""To make float32 of one vector of 16-bit weights, and of codes."""
ROW_ADDRESS_COST = 1 / 16
"""On a microcontroller each row has an address of its own, which moves on now and then."""
SPILLED_PANEL_FACTOR = 1.1
"""For a panel that does not stay in L2 from one tile to the next."""
RAGGED_EDGE_FACTOR = 0.015
"""Added for each edge with a smaller tile, whose code takes time to compile and to fetch."""
EVEN_TILE_FACTOR, EVEN_TILE_FACTOR_FOR_SIZE = 1.08, 2
"""Where code must be small: how much dearer a tile may be for leaving no ragged edge."""
MOST_VECTORS = 8
"""Across a tile."""
SHARED_ROWS = 24
"""Weights that several shapes share are laid out for about so many rows, and a ragged edge."""
MOST_POOLED = 4
"""Pixels of a pool's window that a convolution's tile combines in its registers."""
ADDRESS_COST, MICROCONTROLLER_ADDRESS_COST = 2, 8
"""To work out where one pixel or tap is, in a tile that crosses the lines of an image."""

# Unrolling

UNROLLED_PRODUCTS = 64
"""Multiply-adds in the body of a product's innermost loop."""
STRAIGHT_PRODUCTS = 3 * UNROLLED_PRODUCTS
"""On a microcontroller, a tile with no more than this in all has no loop."""
UNROLLED_EPILOGUE = 160
"""Instructions. An epilogue with more, over the whole tile, becomes a loop over the rows."""
CHAINS = 6
"""Vectors that go through a long function, such as erf, side by side."""
MINOR_EDGE = 4
"""A ragged edge with less than one part in this many of the work is not unrolled."""
PREFETCHING_TILES = 3
"""Where the rows vary, the next panel is fetched whole if there are so many tiles to share it."""
AHEAD_BYTES = 4096
"""How far ahead a tile fetches, if no other shares its panel."""
BIASED_TERMS = 64
"""The longest float sum that starts from its bias, which then takes part in every rounding."""

# Nests. Here a cost is in instructions.

SCATTERED_COST = 1.5
"""For each lane of a vector whose elements do not lie side by side."""
ACROSS_LANES_COST = 8
"""To combine the lanes of a total."""
LIGHT_WORK, HEAVY_WORK = 12, 40
"""Operations on an element. A light nest takes four vectors at a time, and a heavy one only one."""
SHORT_ROW, ROWS_TOGETHER = 32, 4
"""Rows of up to so many vectors go through a softmax so many at a time."""

# Winograd

TRANSFORM_COST = 9
"""For one vector of a 6 × 6 patch, in or out. A smaller patch costs in proportion to its tile."""
FETCH_COST = 0.35
"""For one byte of weights from beyond the caches."""
UNHIDDEN = 1 / 4
"""Multiplying and fetching overlap, but for this much of the shorter."""
WINOGRAD_CHANNELS = 16
"""With fewer on either side, the transforms cost more than they save."""
THIN_CHANNELS = 8
"""With fewer, a padded copy of an image costs less than testing each tap for the border."""

# Shares of L2


def level_2(share: Fraction, target: Target) -> int:
    return int(share * target.level_2_bytes)


RESIDENT = Fraction(3, 5)
"""Weights that stay in L2 while rows stream past them: one panel, or all of Winograd's."""
WEIGHTS_BESIDE_ROWS = Fraction(1, 4)
"""A product's weights that stay in L2 together, so that its rows can be cut for L1."""
NEVER_FETCHED = Fraction(1, 8)
"""Weights so small that they need no prefetch, and that each band may read again."""
ROWS = Fraction(1, 2)
"""A block of a product's left side, which every panel passes over."""
BAND = Fraction(1, 2)
"""The lines that pass between the convolutions of a band."""
PATCHES = Fraction(1, 3)
"""A block of Winograd's transformed patches, with their sums."""
SCORES = Fraction(1, 6)
"""A block of attention's scores. The keys and values of its head need the rest."""

# Blocks

ROWS_IN_LEVEL_1 = Fraction(1, 2)
"""The share of L1 for a block of rows, where the weights stay in L2."""
RESULT_WEIGHT = 4
"""Such a block's results count for one part in this many of their bytes."""
LEAST_ROWS = 192
"""In a block that reads all the weights again from beyond L2."""
LEAST_ROWS_OF_PART = 128
"""In one part of a batch. With fewer, a product waits for its weights."""
MOST_WAITING = 1.07
"""How much dearer the products may become for running a batch in parts."""
LEAST_PATCHES, LEAST_PATCHES_OF_FAR_WEIGHTS = 12, 48
"""In a block of Winograd's, where its weights are resident and where they are not."""
UNPACKED_ROWS = 16
"""With so many, coded weights are decoded once for all the rows, and not in each tile."""
DECODING_ROWS = 3
"""Where the rows vary, a tile that decodes is made for so many: most often there is one."""
WORTH_CUTTING = 1.5
"""Rows are cut into blocks if they fill this many."""
SHORTEST_BLOCK, LONGEST_BLOCK = 0.55, 1.4
"""How far from the wanted size a block may be, for leaving no rest."""

# Python

BRIEF_WORK = 2**19
"""Operations and bytes. A call with no more keeps the GIL, and checks its own inputs."""

# Threads

SHARED_WORK = 12_000
"""Vector operations. Handing a call to the threads costs about as much."""
TASK_WORK = SHARED_WORK // 4
"""The least that is worth a task."""
TASKS_PER_THREAD = 8
"""Enough for threads that run at different speeds to end together."""
SORT_WORK = 100
"""For each key."""
FEW_PANELS = 4
"""With fewer, threads divide a product's rows and not its columns."""
