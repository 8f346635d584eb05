"""Coverage of 95% intervals on designs beyond the paper's. Run it with `make coverage`.

Draws go to a checkpoint, so an interrupted run resumes.
"""

import argparse
from functools import partial

import numpy as np

import dyadic_dml
from dyadic_dml import datasets
from dyadic_dml.replication._montecarlo import Experiment, describe, run

MODELS = {
    "logit": (datasets.make_logit, dyadic_dml.dyadic_logit),
    "linear": (datasets.make_linear, dyadic_dml.dyadic_ols),
    "IV": (datasets.make_iv, partial(dyadic_dml.dyadic_iv, instruments="z1")),
    "probit": (datasets.make_probit, dyadic_dml.dyadic_probit),
    "Poisson": (datasets.make_poisson, dyadic_dml.dyadic_poisson),
}
DESIGNS = {
    "paper's": {},
    "strong confounding": {"confounding": 1.0},
    "3% links": {"link_rate": 0.03},
    "250 controls": {"n_controls": 250},
    "no node effects": {"node_effects": False},
    "30% of pairs": {"observed": 0.3},
    "20 nodes": {"n_nodes": 20},
    "weak instrument": {"strength": 0.1},
}
HARD = ["strong confounding", "250 controls", "no node effects", "30% of pairs"]
CASES = {
    "logit": ["paper's", "3% links", *HARD, "20 nodes"],
    "linear": ["paper's", *HARD, "20 nodes"],
    "IV": ["paper's", *HARD, "weak instrument"],
    "probit": ["paper's"],
    "Poisson": ["paper's"],
}
JOINT = {"d": 1, "x1": -1, "x2": 0.5, "x3": -0.25}


def build(model, design, targets, rng):
    make, entry = MODELS[model]
    frame = make(**DESIGNS[design], rng=rng)
    controls = [name for name in frame if name.startswith("x")]
    return entry("y ~ " + " + ".join(targets), frame, controls=controls)


def build_plain(model, rng):
    make, entry = MODELS[model]
    return entry("y ~ d", make(rng=rng), always=[f"x{k}" for k in range(1, 8)])


def measure(fit):
    """The estimate and its error; the first split's; and whether Anderson-Rubin covers."""
    robust = np.nan
    if fit.estimator.startswith("IV"):
        robust = any(low <= 1 <= high for low, high in fit.anderson_rubin())
    first = fit.splits.iloc[0]
    return [fit.params["d"], fit.bse["d"], first["estimate", "d"], first["se", "d"], robust]


def measure_joint(fit):
    """The estimate and its error; whether all intervals cover, simultaneous and pointwise."""
    truth = np.array(list(JOINT.values()))
    bands = fit.simultaneous_conf_int(n_boot=2000), fit.conf_int()
    return [
        fit.params["d"],
        fit.bse["d"],
        *(((b[0] <= truth) & (truth <= b[1])).all() for b in bands),
    ]


def experiments(group, n_rep):
    counts = {"within": 10, "all": n_rep}
    fits = {f"{s} x{n}": {"crossfit": s, "n_rep": n} for s, n in counts.items()}
    if group == "designs":
        for model, designs in CASES.items():
            for design in designs:
                name, builder = f"{model}, {design}", partial(build, model, design, ["d"])
                within, every = ({row: options} for row, options in fits.items())
                yield Experiment(name, builder, within, measure)
                # The name seeds the draws. These are not those that the variance was tuned on.
                yield Experiment(f"{name}, afresh", builder, every, measure)
    elif group == "joint":
        for model in ("logit", "linear"):
            yield Experiment(
                f"{model}, four targets",
                partial(build, model, "paper's", JOINT),
                fits,
                measure_joint,
            )
    elif group == "plain":
        fits = {"dyadic": {}, "HC0": {"cov_type": "HC0"}}
        for model in ("logit", "linear", "Poisson"):
            yield Experiment(f"{model}, true controls", partial(build_plain, model), fits)


def report(group, found):
    for key, values in found.items():
        row = describe(values, 1.0)
        line = f"{key:<48} bias {row['Bias']:+.3f}  RMSE {row['RMSE']:.3f}  95% {row['95%']:.3f}"
        if group == "designs":
            line += f"  one split {describe(values[:, [0, 3, 4]], 1.0)['95%']:.3f}"
            if key.startswith("IV"):
                line += f"  Anderson-Rubin {np.mean(values[:, 5] == 1):.3f}"
        elif group == "joint":
            line += "  simultaneous {:.3f}  pointwise {:.3f}".format(
                *np.mean(values[:, 3:] == 1, axis=0)
            )
        print(f"{line}  failed {row['Failed']}  warned {row['Warned']}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=["designs", "joint", "plain"])
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--n-rep", type=int, default=1, help='splits for crossfit="all"')
    parser.add_argument("--only", default="", help="only experiments whose name holds this")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--checkpoint", default="output/coverage.jsonl")
    args = parser.parse_args()
    for group in args.groups:
        chosen = [e for e in experiments(group, args.n_rep) if args.only in e.name]
        report(group, run(chosen, args.draws, 0, args.checkpoint, args.n_jobs, None))


if __name__ == "__main__":
    main()
