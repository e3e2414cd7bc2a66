"""The largest problem that is read. Anything past one of these is refused before it costs time."""

FILE_BYTES = 1_000_000
NESTING = 16
VALUES = 200_000  # scalars, lists and mappings, with aliases expanded
CHARACTERS = 1_000_000  # in all scalars, with aliases expanded
EXPRESSION_CHARACTERS = 500
EXPRESSION_DEPTH = 32
FORMULA_PARTS = 5_000  # numbers, names and operations, with derived names written out
FORMULA_DEPTH = 256
NAME_CHARACTERS = 100
DIMENSION = 200  # states, inputs, disturbances, parameters, entries of p or q, cost signals
ROWS = 2_000  # linear limits, terminal rows, edges of one table axis
HORIZON = 500
CELLS = 1_000_000
MAGNITUDE = 1e100  # so that squares and products stay finite
TERMS = 200  # different products of uncertain parameters
HOLD_WORK = 70_000_000  # (2·terms + 1)·(states + inputs + disturbances)³, in continuous time
TIMED_ROWS = 1_000  # entries of p, under a latency
STATE_AGE = 10  # sample times
MATRIX_FILE_BYTES = 20_000_000  # on disk, and unpacked
BANDS = 64  # combinations of the measured parameters' bands, each of which is prepared at the start
