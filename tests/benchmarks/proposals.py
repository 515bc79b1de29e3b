"""Each particle filter's variance times its time: `python -m tests.benchmarks.proposals [seeds]`.

The product is the variance that one second of work would leave, so the least is the best. It prints
the table of docs/methods/particle.md, and beside each time what `Engine.cost` had counted.
"""

import sys
import time

import pymc_nlfilter as nlf
from pymc_nlfilter.statespace.parameters import parameter_values
from tests.filters.particle.support import estimates, example, inflation

PARTICLES = 2000
VARIANTS = [
    ("bootstrap", False),
    ("bootstrap", True),
    ("guided", False),
    ("guided", True),
    ("auxiliary", False),
    ("auxiliary", True),
    ("nais", False),
    ("nais", True),
]


def cases():
    """A name, the model, the data, and the proposals that do not apply."""
    yield "`ucsv`", nlf.models.ucsv(0.45, 0.35), inflation(), {"guided"}
    ssm = example("andreasen_nk").state_space(order=2)
    yield "`andreasen_nk`", ssm, ssm.simulate(100, random_seed=0)["observed"].values[0], {"nais"}


def measure(filter, ssm, y, seeds):
    """The estimates, and the seconds for one: measured and counted."""
    model, data, engine = filter._bind(ssm, y, None)
    engine.likelihood.value(parameter_values(model.leaves, None)[0], data.rows[:2])
    started = time.process_time()
    values = estimates(filter, ssm, y, seeds)
    return values, (time.process_time() - started) / seeds, engine.cost(len(y))


def main(seeds):
    print("| Model | `proposal` | `tempered` | Mean | sd | Time, ms | Variance x time, ms |")
    print("|---|---|---|---:|---:|---:|---:|")
    for name, ssm, y, left_out in cases():
        for proposal, tempered in (v for v in VARIANTS if v[0] not in left_out):
            filter = nlf.Particle(PARTICLES, proposal=proposal, tempered=tempered)
            values, seconds, counted = measure(filter, ssm, y, seeds)
            product = 1e3 * seconds * values.var(ddof=1)
            print(
                f"| {name} | {proposal} | {'yes' if tempered else 'no'} | {values.mean():.2f} | "
                f"{values.std(ddof=1):.3g} | {1e3 * seconds:.3g} | {product:.3g} |"
                f" <!-- counted {1e3 * counted:.3g} -->",
                flush=True,
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
