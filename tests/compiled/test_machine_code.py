"""The C++ and the rewritten graphs, against torch on the same inputs."""

import math

import pyro.distributions as dist
import pytest
import torch
from torch._inductor.decomposition import select_decomp_table
from torch.fx.experimental.proxy_tensor import make_fx

from pyro_pfx.compiled import graphs
from pyro_pfx.compiled.operators import NativeSelection
from pyro_pfx.compiled.scan import Scan
from pyro_pfx.compiled.tuning import tune
from pyro_pfx.core import selection
from pyro_pfx.core.ordering import hilbert_order

aten = torch.ops.aten


@pytest.fixture(autouse=True)
def on_the_cpu():
    with torch.device("cpu"):
        yield


def scanned(step, scan, inputs):
    """The compiled scan of ``step``, and the same loop in torch."""
    carry, columns, fixed = scan.split(inputs)
    examples = [*carry, *(column[0] for column in columns), *fixed]

    def traced(*given):
        with NativeSelection():
            return graphs.copies(step(*given))

    forms = graphs.signature(examples)
    compiled = graphs.build(graphs.trace(traced, forms), scan)
    return compiled.kernel(compiled.complete(inputs)), scan.of_step(lambda xs: step(*xs))(inputs)


@pytest.mark.slow
@pytest.mark.inductor
def test_the_native_order_is_numpys():
    def step(*cells):
        return [hilbert_order(part, 24 // part.shape[-1]) for part in cells]

    cells = [torch.randint(2 ** (24 // size), (2, 77, 3, size)).int() for size in (1, 2, 5, 24)]
    with_ties = [torch.cat([part, part[:, :9]], 1) for part in cells]
    assert all(map(torch.equal, *scanned(step, Scan(0, 4), with_ties)))


@pytest.mark.inductor
@pytest.mark.slow
def test_native_selection_is_torchs():
    def step(weights, points):
        chosen = []
        for part in (weights, weights[:, :1], weights.float()):
            at = points[:, : part.shape[1]]
            chosen += [selection.spaced_points(part, at[:1], count) for count in (37, 5, 90)]
            chosen.append(selection.locate(part, at, 37))
        return chosen

    sharpness = torch.logspace(-2, 2, 300, dtype=torch.float64).view(-1, 1, 1)
    logits = (sharpness * torch.randn(300, 37, 11)).masked_fill(torch.rand(300, 37, 11) < 0.3, -1e9)
    weights, points = logits.softmax(1), torch.rand(300, 37, 11, dtype=torch.float64)
    extreme = slice(0, 40)
    points[:20], points[20:40] = 0, 1 - 2**-53
    weights[-1, 3], weights[-2] = math.nan, 0
    found, expected = scanned(step, Scan(0, 2), [weights, points])
    for index, reference in zip(found, expected, strict=True):
        assert torch.equal(index[extreme.stop : -2], reference[extreme.stop : -2])
        assert (weights[extreme].gather(1, index[extreme]) > 0).all()
        assert index.min() >= 0 and index.max() < 37


@pytest.mark.inductor
@pytest.mark.slow
def test_inlined_functions_are_within_two_ulp():
    bits = torch.randint(-(2**31), 2**31, (2**19,)).int().view(torch.float32)
    edges = torch.tensor([0.0, -0.0, 1, math.inf, -math.inf, math.nan, 1e-45, 128, -149, -150])
    usual = [torch.linspace(-160, 130, 2**19), torch.linspace(0.5, 2, 2**19)]
    x = torch.cat([edges, bits, *usual])[None]

    def step(x):
        return [x.log(), x.exp(), x.exp2(), x.expm1(), x.atanh(), x.double().expm1().float()]

    for found, exact in zip(scanned(step, Scan(0, 1), [x])[0], step(x.double()), strict=True):
        rounded = exact.float()
        ulp = (rounded.abs().nextafter(torch.tensor(math.inf)) - rounded.abs()).double()
        is_same = (found == rounded) | (found.isnan() & rounded.isnan())
        assert (is_same | ((found - exact).abs() <= 2 * ulp)).all()


@pytest.mark.inductor
@pytest.mark.slow
def test_the_loop_keeps_what_later_steps_read():
    def step(now, before, earlier, row, index, covariance):
        factor = torch.linalg.cholesky(covariance)
        following = (now @ factor).flip(0) * 0.3 + earlier.sin() + row
        sums = torch.zeros_like(now).index_put([index], following, accumulate=True)
        return [following, now, before, sums, following.sum() > 0, now[:0]]

    carry = list(torch.randn(3, 21, 3, dtype=torch.float64))
    columns = [torch.randn(9, 3), torch.randint(-21, 21, (9, 21))]
    covariance = torch.eye(3, dtype=torch.float64) + 0.2
    found, expected = scanned(step, Scan(3, 2, backwards=True), [*carry, *columns, covariance])
    torch.testing.assert_close(list(found), expected)


@pytest.mark.inductor
@pytest.mark.slow
def test_truth_values_pass_through_memory():
    def step(x, mask):
        return [
            x.isnan(),
            x.isinf(),
            x.double() > 0,
            (x == 1).long() == 1,
            torch.where(mask, x, -1.0),
        ]

    x = torch.tensor([0.0, 1, -1, math.nan, math.inf, -math.inf])[torch.randint(6, (3, 53))]
    found, expected = scanned(step, Scan(0, 2), [x, torch.rand(3, 53) < 0.5])
    torch.testing.assert_close(list(found), expected, equal_nan=True)


def test_only_unchanging_linear_algebra_leaves_the_loop():
    def step(row, matrix):
        changed = matrix.clone()
        changed[0, 0] += row.square().sum()
        scaled = torch.linalg.cholesky(matrix * 2).mul_(row)
        return [torch.linalg.cholesky(changed), scaled, torch.linalg.cholesky(matrix) * row]

    inputs = [torch.randn(4, 3), torch.eye(3) + 0.2]
    torch.testing.assert_close(*scanned(step, Scan(0, 1), inputs))
    examples = [inputs[0][0], inputs[1]]
    forms = graphs.signature(examples)
    compiled = graphs.build(graphs.trace(step, forms), Scan(0, 1))
    (factor,) = compiled.invariants(inputs[1])
    torch.testing.assert_close(factor, torch.linalg.cholesky(inputs[1]))


def gradient_of(function):
    return lambda x, m, i: torch.func.grad(lambda x: function(x, m, i).square().sum())(x)


def normal_density(x, m, i):
    return dist.MultivariateNormal(x, scale_tril=m, validate_args=False).log_prob(m[0])


# Each takes particles (20, 2, 3), a triangular matrix (3, 3), and indices (20,).
REWRITTEN = {
    "broadcast": lambda x, m, i: x * m[1] + x[:, :1] - x[..., :1] * m[2, 2],
    "stack": lambda x, m, i: torch.stack(x.exp().unbind(-1)[::-1], -1),
    "unbind": lambda x, m, i: (x + 1).unbind(1)[1] * (x + 2).unbind()[3][0],
    "cat": lambda x, m, i: torch.cat([x + 1, x[..., 1:], x[..., ::2].abs()], -1) * 2,
    "wide cat": lambda x, m, i: torch.cat([x + 1, x, x], -1) * 2,
    "cat of rows": lambda x, m, i: torch.cat([x + 1, x[:4]]) * 2,
    "mixed cat": lambda x, m, i: torch.cat([x.float(), x + 1], -1),
    "slices": lambda x, m, i: (x + 1)[2:, :, -2:] * (x * 2)[:-2, :, :-1],
    "sums": lambda x, m, i: (x + 1).sum(-1) + (x * 2).sum((1, 2))[:, None] + (x > 0).sum(-1),
    "kept sums": lambda x, m, i: (x + 1).sum(-1, keepdim=True) * x.abs().sum(0) + x.sin().sum(),
    "extremes": lambda x, m, i: (x + 1).amax(0) + (x + 1).amin(-1, keepdim=True) + x.abs().amax(),
    "any": lambda x, m, i: torch.where((x > 0).any(-1, keepdim=True) & (x < 1).any(0), x, 0.0),
    "gather": lambda x, m, i: (x + 1)[i] + (x + 2)[:, i[:1] % 2] + (x + 3)[..., i[:3] % 3],
    "mask of indices": lambda x, m, i: (x[:, 0, 0] + 1)[i[:, None].expand(20, 3)],
    "views": lambda x, m, i: (x + 1).view(40, 3).unsqueeze(1).expand(-1, 2, -1).reshape(40, 6),
    "transposes": lambda x, m, i: (x + 1).transpose(0, 1) * (x + 1).mT.sum(1).T[..., None],
    "matrix": lambda x, m, i: (x + 1) @ m[:, :2] + (x @ m[0])[..., None],
    "matrices": lambda x, m, i: (x + 1) @ x.mT,
    "assignment": lambda x, m, i: torch.select_scatter(x + 1, x[..., 0] * 2, -1, -1),
    "row assignment": lambda x, m, i: torch.slice_scatter(x + 1, x[:3] * 2, end=3),
    "filled": lambda x, m, i: torch.full_like(x, 2.0) + x[..., :1].expand_as(x),
    "upper solve": lambda x, m, i: torch.linalg.solve_triangular(m.T, x.mT, upper=True),
    "right solve": lambda x, m, i: torch.linalg.solve_triangular(m, x, upper=False, left=False),
    "long sum": lambda x, m, i: (x[..., None] * i).sum(-1) + (x[..., None] * i)[..., 9],
    "strides": lambda x, m, i: (x.transpose(1, 2) + 1)[..., 0].as_strided((20,), (2,)),
    "density": normal_density,
    "means": lambda x, m, i: (x + 1).mean(-1, keepdim=True) * (x + 1).mean(0) + x.var(0),
    "specials": lambda x, m, i: x * (x.log().isnan() + 2 * (1 / x.round()).isinf()),
}


@pytest.mark.parametrize("name", REWRITTEN)
@pytest.mark.parametrize(
    "form", [lambda function: function, gradient_of], ids=["value", "gradient"]
)
@pytest.mark.parametrize("in_loop", [False, True], ids=["split", "transposed"])
def test_tuning_keeps_the_value(name, form, in_loop, float64):
    inputs = torch.randn(20, 2, 3), torch.rand(3, 3).tril() + torch.eye(3), torch.randint(20, (20,))
    function = form(REWRITTEN[name])
    traced = make_fx(lambda *given: function(*given))(*inputs)
    pure = torch.func.functionalize(traced)
    module = make_fx(pure, select_decomp_table(), tracing_mode="fake")(*inputs)
    tune(module, in_loop)
    torch.testing.assert_close(module(*inputs), function(*inputs))


def test_a_short_state_is_worked_on_by_components():
    inputs = torch.randn(20, 2, 3), torch.eye(3), None
    module = make_fx(REWRITTEN["matrix"], select_decomp_table(), tracing_mode="fake")(*inputs)
    tune(module)
    assert not module.graph.find_nodes(op="call_function", target=aten.mm.default)
