"""Validation loss against forward passes: our defaults beside baselines at their best rates.

Curves that are in curves.jsonl are not run again, unless our method has changed since.
With no --data, only the report is made.
"""

import argparse
from pathlib import Path

import report
from curves import Run, is_current, store, train
from grid import best_rate, tune
from methods import METHODS
from pairs import OTHER_PAIRS, PAIRS

# Where MeZO's grid starts: near 0.04 / tr H of the untouched model.
_FIRST_RATES = {
    "distilbert-sst2": 1e-5,
    "t5-sst2": 3e-4,
    "smollm2-sst2": 3e-5,
    "smollm2-trec": 3e-5,
    "lora-sst2": 1e-3,
    "distilbert-trec": 1e-5,
    "distilgpt2-shakespeare": 1e-5,
}
_FIRST_RATE = 3e-6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="holds sst2/, trec/ and tinyshakespeare/")
    parser.add_argument("--pairs", nargs="+", choices=PAIRS | OTHER_PAIRS, default=list(PAIRS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["rows"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--passes", type=int, default=1500, help="for our own runs")
    parser.add_argument("--lr", type=float, help="for our own runs, in place of the default")
    parser.add_argument("--figure", type=Path, help="where to draw the curves")
    arguments = parser.parse_args()
    for pair in arguments.pairs if arguments.data else ():
        for method in arguments.methods:
            settings = {"lr": arguments.lr, "budget": arguments.passes}
            if multiple := METHODS[method].rate_over_mezo:
                mezo_rate = best_rate(pair, "mezo") or _FIRST_RATES.get(pair, _FIRST_RATE)
                rate = tune(pair, method, multiple * mezo_rate, arguments.data)
                settings = {"lr": rate, "budget": METHODS[method].budget}
            elif original := METHODS[method].variant_of:
                settings["lr"] = arguments.lr or best_rate(pair, original)
            for run in (Run(pair, method, seed=seed, **settings) for seed in arguments.seeds):
                if not is_current(run):
                    store(run, list(train(run, arguments.data)))
    report.print_results()
    print()
    report.print_savings()
    print()
    report.print_against_weights()
    report.print_ablation()
    report.print_long_runs()
    if arguments.figure:
        report.plot(arguments.figure)


if __name__ == "__main__":
    main()
