"""The sizes past which a file is refused. Each is far above what published models need."""

# In one file, and in the whole text once macros are expanded.
CHARACTERS = 5_000_000
# Lines written, turns of a loop and operations, over all macros.
MACRO_STEPS = 300_000
# Items in a macro array, or characters in a macro string.
MACRO_ITEMS = 100_000
# Includes, macro blocks and macro operations inside one another, all counted together.
MACRO_DEPTH = 100
# Parentheses inside one another.
NESTING = 200
# Of each kind: variables, auxiliary variables, shocks and parameters.
NAMES = 5_000
# The length of a lead or lag.
PERIODS = 1_000
# Operations rewritten in all for long leads, `diff`, `EXPECTATION` and `STEADY_STATE`.
REWRITES = 200_000
# Statements and operations on numbers that are followed in MATLAB code, loops unrolled.
MATLAB_STEPS = 200_000
# Numbers in a MATLAB array, or characters in a string.
MATLAB_ITEMS = 2_000_000
# Brackets and blocks inside one another in a .m file; likewise calls, and structures.
MATLAB_DEPTH = 50
# Calls of `fsolve` and its like, and the unknowns in all of them.
SOLVERS, UNKNOWNS = 20, 200
# Bytes in a .mat file, once it is decompressed.
MAT_BYTES = 200_000_000
