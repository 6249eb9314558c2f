from ._book import Book as Book, load_book as load_book
from ._courses import start_label as start_label
from ._held import (
    checked_maintenance as checked_maintenance,
    delay_in_steps as delay_in_steps,
    held_through as held_through,
)
from ._margins import BY_RISK as BY_RISK, Margins as Margins
from ._replay import replay as replay
from ._simulate import simulate as simulate
