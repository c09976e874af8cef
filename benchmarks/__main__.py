"""Run studies, and write each one's table into the page of docs/ that holds it."""

import argparse
import importlib
import multiprocessing
import os
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

DOCS = Path(__file__).resolve().parent.parent / "docs"
STUDIES = {
    "statistics": {
        "calibration": "calibration.table",
        "further-calibration": "calibration.dependent_or_coarse",
        "series-calibration": "calibration.other_series",
        "large-calibration": "calibration.large_data_samplers",
        "agreement": "agreement.table",
        "random-models": "random_models.table",
        "peaks": "peaks.table",
        "coverage": "coverage.table",
        "differences": "bands.differences",
        "boosted-differences": "bands.boosted_differences",
        "robust": "robust.table",
        "false-alarms": "checks.false_alarms",
        "planted-faults": "checks.planted_faults",
        "test-size": "bands.test_size",
        "effects": "evidence.effects",
        "bases": "evidence.bases",
        "boosting": "boosting.errors",
        "boosted-variances": "boosting.variances",
        "mixed-models": "papers.mixed_models",
        "surfaces": "surfaces.table",
        "quadrature": "papers.quadrature",
        "routes": "integration.routes",
        "variance-bias": "integration.variance_bias",
        "default-integrals": "default_integrals.table",
        "zero-clusters": "zero_clusters.table",
        "selection": "selection.table",
        "fitters": "fitters.table",
        "small-trials": "trials.sizes",
        "other-tests": "trials.other_sizes",
        "imputations": "trials.imputations",
        "power": "trials.powers",
    },
    "speed": {
        "posterior-speed": "speed.posteriors",
        "likelihood-speed": "speed.likelihoods",
        "large-posteriors": "sizes.posteriors",
        "large-likelihoods": "sizes.likelihoods",
        "partitions": "partitions.table",
        "small-calls": "calls.small",
        "large-calls": "calls.large",
        "scans": "calls.scans",
        "choice": "choice.table",
        "shaped-pymc": "shaped_pymc.table",
        "scaling": "speed.scaling",
        "mmrm-speed": "trials.speed",
        "first-run": "speed.first_run",
    },
}


def markdown(table) -> str:
    def cell(value):
        if isinstance(value, float):
            return (
                "" if value != value else f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}"
            )
        return str(value).replace("|", "\\|")

    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(cell, row))} |" for row in rows)


def publish(name: str, text: str) -> None:
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in DOCS.rglob("*.md"):
        if pattern.search(page.read_text()):
            page.write_text(
                pattern.sub(lambda match: f"{match[1]}{text}\n{match[2]}", page.read_text())
            )


def main() -> None:
    functions = {name: path for group in STUDIES.values() for name, path in group.items()}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=[*STUDIES, *functions])
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="local processes")
    parser.add_argument("--dask", metavar="ADDRESS", help="a Dask scheduler to use instead")
    parser.add_argument(
        "--redo",
        metavar="PATTERN",
        help="of coverage: keep the finished cells unless their 'design: fitter' matches",
    )
    arguments = parser.parse_args()
    if arguments.redo is not None and arguments.studies != ["coverage"]:
        parser.error("--redo is for the coverage study alone.")
    options = {} if arguments.redo is None else {"redo": arguments.redo}
    if arguments.dask:
        from distributed import Client

        executor = Client(arguments.dask).get_executor()
    else:
        executor = ProcessPoolExecutor(arguments.workers, multiprocessing.get_context("spawn"))
    with executor:
        for name in (name for study in arguments.studies for name in STUDIES.get(study, [study])):
            module, function = functions[name].split(".")
            study = getattr(importlib.import_module(f"benchmarks.{module}"), function)
            text = markdown(study(executor, **options))
            print(f"{name}\n{text}\n", flush=True)
            publish(name, text)


if __name__ == "__main__":
    main()
