"""Tapes against PyTensor's own evaluation, on random graphs over every real type."""

import operator

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from atsm_bayes.backend.tape import Tape

AS_WRITTEN = pytensor.compile.Mode("py", None)
SIZE = 4
DTYPES = ["bool", "int8", "uint8", "int32", "int64", "float32", "float64"]
CONSTANTS = [True, 2, 3, -7, 100, 0.5, -1.25, 0.1, np.uint8(200), np.array([1, 0, -2, 5])]


def magnitude(a):
    return abs(a.astype("float64")) + 0.5


def bounded(a):
    """Within 0 and 127, since C and NumPy leave a cast from outside a type's range undefined."""
    return pt.minimum(abs(a.astype("float64")) * 9.3, 126.5)


def divisor(b):
    return pt.switch(pt.eq(b, 0), pt.ones_like(b), b)


def square(a):
    return a.reshape((2, 2))


UNARY = [
    *(operator.neg, operator.invert, abs, pt.sqr, pt.sign, pt.tanh, pt.floor, pt.round, pt.isnan),
    *(pt.cumsum, pt.cumprod, pt.sort, pt.sin),
    *(lambda a, f=f: f(magnitude(a)) for f in (pt.log, pt.log1p, pt.sqrt, pt.gammaln)),
    *(lambda a, f=f: f(pt.tanh(a)) for f in (pt.exp, pt.expm1, pt.sigmoid, pt.softplus)),
    *(lambda a, t=t: bounded(a).astype(t) for t in DTYPES),
    *(lambda a, t=t: (a > 0).astype(t) for t in DTYPES),
    *(lambda a, f=f: pt.alloc(f(a), SIZE) for f in (pt.sum, pt.prod, pt.max, pt.mean, pt.all)),
    *(lambda a, f=f: pt.tile(f(square(a), axis=0), 2) for f in (pt.sum, pt.min, pt.any)),
    lambda a: (a > 0).astype("int8") * 100 + 100,
    lambda a: (-(a > 0).astype("int8")).astype("uint8"),
    lambda a: a[::-1],
    lambda a: a[[0, 0, 3, 1]],
    lambda a: square(a).T.ravel(),
]
BINARY = [
    *(operator.add, operator.sub, operator.mul, operator.and_, operator.or_, operator.xor) * 2,
    *(operator.lt, operator.ge, pt.eq, pt.neq, pt.maximum, pt.minimum),
    *(lambda a, b, f=f: f(a, divisor(b)) for f in (pt.true_div, pt.int_div, pt.mod)),
    lambda a, b: magnitude(a) ** pt.tanh(b),
    lambda a, b: (square(a) @ square(b)).ravel(),
    lambda a, b: pt.concatenate([a[:1], b[1:]]),
    lambda a, b: a[1:3].set(b[:2].astype(a.dtype) if b.dtype.startswith("float") else b[:2]),
    lambda a, b: a[:2].inc(b[2:]),
    lambda a, b: a[[1, 1]].inc(b[:2]),
    lambda a, b: a[(b > 0).astype("int64")],
]
TERNARY = [pt.switch, pt.clip]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_graph(rng, x, points):
    """Vectors in `x`, each made from earlier ones. Only what PyTensor can evaluate is kept."""
    pool = [x, x[::-1] * 0.7, x > 0, x < 0.5, bounded(x).astype(pick(rng, DTYPES))]
    values = [evaluate(x, pool, point) for point in points]
    while len(pool) < 14:
        arity = rng.choice([1, 2, 3], p=[0.4, 0.5, 0.1])
        function = pick(rng, (UNARY, BINARY, TERNARY)[arity - 1])
        chosen = rng.integers(len(pool), size=arity)
        constant = pt.alloc(pt.constant(pick(rng, CONSTANTS)), SIZE)
        place = rng.integers(4 * arity) if arity > 1 else None
        blanks = [pool[i].type() for i in chosen]

        def build(operands, function=function, constant=constant, place=place):
            return function(*(constant if i == place else a for i, a in enumerate(operands)))

        try:
            trial = compiled(blanks, build(blanks))
            found = [trial(*(row[i] for i in chosen)) for row in values]
        except (TypeError, NotImplementedError, ValueError):
            continue  # Such as & on floats.
        made = build([pool[i] for i in chosen])
        # PyTensor's Python code does not always give the type that its graph declares.
        typed = made.dtype in DTYPES and all(value.dtype == made.dtype for value in found)
        if typed and np.abs(np.array(found, float)).max() < 1e6:
            pool.append(made)
            for row, value in zip(values, found, strict=True):
                row.append(np.asarray(value, made.dtype))
    return pool


def compiled(inputs, outputs):
    return pytensor.function(inputs, outputs, mode=AS_WRITTEN, on_unused_input="ignore")


def evaluate(x, outputs, point):
    return compiled([x], outputs)(point)


def compare(seed):
    rng, x = np.random.default_rng(seed), pt.vector("x", shape=(SIZE,))
    points = rng.normal(size=(2, SIZE))
    outputs = random_graph(rng, x, points)
    floats = [output for output in outputs if output.dtype == "float64"]
    total = sum((output * rng.normal(size=SIZE)).sum() for output in floats)
    try:
        outputs.append(pytensor.grad(total, x))
    except (pytensor.gradient.NullTypeGradError, NotImplementedError, TypeError):
        outputs.append(pytensor.grad(outputs[1].sum(), x))
    tape, reference = Tape(x, outputs), compiled([x], outputs)
    # In float32 a function's last digit depends on the library that computes it.
    nodes = reference.maker.fgraph.apply_nodes
    single = any(node.outputs[0].dtype == "float32" for node in nodes)
    tolerance = 1e-4 if single else 1e-10
    for point in points:
        for found, expected in zip(tape.split(tape(point)), reference(point), strict=True):
            # A tape takes zero times anything to be zero, as PyTensor does once it has rewritten.
            defined = ~np.isnan(expected)
            np.testing.assert_allclose(found[defined], expected[defined], tolerance, tolerance)


pytestmark = pytest.mark.filterwarnings(
    "ignore::RuntimeWarning", "ignore:The model uses:atsm_bayes.AtsmWarning"
)


@pytest.fixture(autouse=True)
def nothing_is_compiled():
    with pytensor.config.change_flags(mode=AS_WRITTEN):
        yield


@pytest.mark.parametrize("seed", range(40))
def test_values_and_gradients_are_pytensors(seed):
    compare(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40, 600))
def test_many_more_graphs(seed):
    compare(seed)
