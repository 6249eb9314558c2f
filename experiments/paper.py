"""Reproduce Tagawa (2020): Figures 1 to 20, Table 4, and a verdict on each claim."""

import argparse
import warnings
from pathlib import Path

from tagawa import claims, figures
from tagawa.study import Study

import popl_jax as pj

READINGS = {"weekly": 1, "26 weeks": 26}


def main() -> None:
    # The weekly reading takes the paper's rates per week on purpose.
    warnings.filterwarnings("ignore", ".* looks yearly", pj.DataWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, required=True, metavar="DIR")
    folder = parser.parse_args().output
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot create {folder} ({error.strerror}); name another folder")

    studies = [Study.run("port0", "", pj.load("port0"))]
    for name in ("port1", "port2"):
        try:
            market = pj.load(name)
        except pj.InputError as error:
            print(f"Skipped the figures and verdicts of {error}\n")
            continue
        studies += [
            Study.run(name, reading, market.scaled(weeks)) for reading, weeks in READINGS.items()
        ]

    figures.geometry(folder, studies[0].market)
    for study in studies:
        figures.curves(folder, study)
    table, verdicts = figures.table_4(studies), claims.report(studies)
    table.to_csv(folder / "table4.csv")
    (folder / "verdicts.txt").write_text(verdicts + "\n", encoding="utf-8")
    print(
        f"Figures are in {folder}.\n\n"
        f"Table 4\n{table.round(4).to_string(na_rep='none')}\n\n{verdicts}"
    )


if __name__ == "__main__":
    main()
