import numpy as np
from numpy.testing import assert_allclose

from pymc_nlfilter.compiler.arrays import contract, fixed_point, transform
from pymc_nlfilter.compiler.tape import Tape


def test_zero_rows_and_symmetry_are_kept_and_change_no_result():
    rng, tape, n = np.random.default_rng(0), Tape(), 9
    cube = rng.standard_normal((8, n, n, n))[:, *np.sort(np.indices((n, n, n)), axis=0)]
    cube[[1, 4]] = 0
    mixer, square = rng.standard_normal((30, 8)), np.tril(0.25 * rng.standard_normal((n, n)))
    forcing = cube[:, :, 0] * (np.arange(n) > 2)
    tensor, matrix = tape.constant(cube), tape.constant(square)
    doubled, mixed = tensor + tensor, tape.constant(mixer) @ tensor
    inner, turned = contract(tensor, tensor.T, 3), transform(tensor, matrix, matrix, matrix)
    settled = fixed_point(tape.constant(forcing), [matrix[:8, :8], matrix, matrix], "diverges")
    tape.finish()
    memory = tape.run()

    assert_allclose(doubled.read(memory), 2 * cube)
    assert_allclose(mixed.read(memory), np.tensordot(mixer, cube, 1), atol=1e-13)
    assert_allclose(inner.read(memory), np.tensordot(cube, cube.T, 3), atol=1e-11)
    expected = np.einsum("kijl,ip,jq,lr->kpqr", cube, square, square, square, optimize=True)
    assert_allclose(turned.read(memory), expected, atol=1e-13)
    x = settled.read(memory)
    image = np.einsum("ak,bi,cj,kij->abc", square[:8, :8], square, square, x, optimize=True)
    assert_allclose(x, forcing + image, atol=1e-13)
    # Of the 729 elements of a row, 165 are distinct.
    assert [len(np.unique(array.cells)) for array in (doubled, mixed)] == [6 * 165 + 1, 30 * 165]
    assert not turned.cells[[1, 4]].any()
    assert not settled.cells[..., :3].any()
