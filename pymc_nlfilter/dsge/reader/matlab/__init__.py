"""The MATLAB around a .mod file, which is read into expressions and never executed.

`tokens` and `syntax` parse it. `interpreter` follows it on `values` that may be symbols, with the
`algebra` and the `library` of functions that it knows; it has no way to write a file or start a
program. `steady_state` reads steady-state files with it, `data` data files, and `loaded` what a
.mod file does with a .mat file (`mat_files`). `lines` follows a .mod file's other MATLAB.
"""
