"""The `popl` command. Nothing heavy is imported until a command runs."""

import io
import os
import re
import shlex
import sys
import warnings
from collections.abc import Sequence

import click

from popl_jax._util import InputError, UncertifiedWarning, UnreachableWarning
from popl_jax._version import __version__

from . import (
    _accounts,
    _bench,
    _book,
    _card,
    _compiled,
    _holdings,
    _lending,
    _periods,
    _portfolio,
    _rates,
)
from ._flags import known_flags, with_flags

__all__ = ["main"]

_UNCERTIFIED, _BAD_INPUT, INTERRUPTED, _PIPE_CLOSED = 1, 2, 130, 141
_OUT_OF_MEMORY = "RESOURCE_EXHAUSTED|Out of memory"  # as XLA says it


class _PipeClosed(Exception):
    """Carries a broken pipe past click, which would exit with 1: here, "not certified"."""


_ARGUMENTS = """Most commands take a MARKET: a file of prices, of returns, or of means and
covariances (CSV, TSV, Excel, Parquet); a folder, or several files, of one ticker each; a saved
market; OR-Library data; or one of port0 to port5, made-up-prices and made-up-daily.

VALUES are a list (2,3) or a range (0.01:0.49:100). popl COMMAND --help has the options."""
_BY_WHO_ASKS = {
    "For a lender": ("report", "rate", "limit", "book", "stress", "backtest", "simulate"),
    "For an investor": ("advise", "holdings", "solve", "plan"),
    "For a researcher": ("market", "sweep", "markowitz", "roy", "mean-variance", "mean-cvar"),
    "For anyone": ("bench",),
}


class _Group(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        widest = max(map(len, self.commands))
        for who, names in _BY_WHO_ASKS.items():
            # Click would cut a summary short, and not wrap it.
            rows = [(x.ljust(widest), self.commands[x].get_short_help_str(999)) for x in names]
            with formatter.section(who):
                formatter.write_dl(rows)

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise _PipeClosed from None


@click.group(
    cls=_Group,
    commands=[
        _card.report,
        _accounts.advise,
        _holdings.holdings,
        *_portfolio.COMMANDS,
        *_rates.COMMANDS,
        _book.book,
        *_lending.COMMANDS,
        *_periods.COMMANDS,
        _bench.bench,
    ],
    epilog=_ARGUMENTS,
    context_settings={
        "help_option_names": ["-h", "--help"],
        "show_default": True,
        "max_content_width": 100,
    },
)
@click.version_option(__version__, prog_name="popl")
def _popl() -> None:
    """Risk-averse portfolios bought partly with a loan, and the rate that suits both sides.

    \b
      popl report made-up-prices --horizon 1y --funding-rate 4%/y -o card.html
      popl advise prices.csv --rate 6.5%/y --holdings positions.csv
      popl sweep port0 --rate 0.03 --limit 0,2
    """


def _say(kind: str, message: object) -> None:
    click.echo(f"popl: {kind}: {with_flags(' '.join(str(message).split()))}", err=True)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    status, words = 0, sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):  # a table may hold names that it cannot spell
        sys.stdout.reconfigure(errors="backslashreplace")

    options = getattr(_popl.commands.get(words[0] if words else ""), "params", ())
    known_flags.set([flag for option in options for flag in option.opts])

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        nonlocal status
        if said := _compiled.explained(str(message)):
            _say("warning", said)
        if issubclass(category, UncertifiedWarning | UnreachableWarning):
            status = _UNCERTIFIED

    try:
        with warnings.catch_warnings():
            # Whatever PYTHONWARNINGS says: the exit code depends on these.
            warnings.simplefilter("always", UncertifiedWarning)
            warnings.simplefilter("always", UnreachableWarning)
            warnings.filterwarnings("always", _compiled.UNREADABLE)
            warnings.showwarning = show
            typed = shlex.join(["popl", *words])
            _popl.main(arguments, "popl", standalone_mode=False, obj=typed)
            sys.stdout.flush()
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
    except click.ClickException as error:
        _say("error", error.format_message())
        return _BAD_INPUT
    except (click.Abort, KeyboardInterrupt):
        resumes = any(word.startswith("--store") for word in words)
        _say("stopped", "interrupted" + "; the same command resumes its --store" * resumes + ".")
        return INTERRUPTED
    except (BrokenPipeError, _PipeClosed):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except (InputError, OSError) as error:
        _say("error", error)
        return _BAD_INPUT
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and not re.search(_OUT_OF_MEMORY, str(error)):
            raise
        has_store = "--store" in known_flags.get()
        _say("error", "Out of memory. Ask for less" + ", or use --store" * has_store + ".")
        return _BAD_INPUT
    return status
