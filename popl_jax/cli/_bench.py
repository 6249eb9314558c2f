"""The command that measures this machine."""

import click

from popl_jax._util import UncertifiedWarning, checks, warn

from . import _options as opt


@click.command()
@click.option("--size", type=opt.NUMBER, default=1.0, help="Multiply the size of each job by this.")
def bench(size: float) -> None:
    """Time three jobs on each device of this machine, and check their answers.

    It takes about a minute, and prints a Markdown table that can be pasted into a bug report.
    """
    checks.positive("--size", size)
    from popl_jax._report import machine

    click.echo(f"{machine.versions()}\n")
    click.echo(
        "| Job | Device | Precision | First call | Second call | Difference from CPU float64 |"
    )
    click.echo("|---" * 6 + "|")
    for row in machine.timings(size):
        check = "reference"
        if row.difference is not None:
            check = f"{row.difference:.0e}, {'ok' if row.agrees else 'TOO LARGE'}"
        click.echo(f"| {' | '.join(row[:3])} | {row.first:.2f} s | {row.later:.2f} s | {check} |")
        if not row.agrees:
            warn(f"The {row.job} differs from the CPU's. Please report it.", UncertifiedWarning)
    click.echo("\nThe first call includes compiling. A replay is always in float64.")
