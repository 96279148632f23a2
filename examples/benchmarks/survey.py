"""The loop of the scripts that draw many problems, one from each seed."""

import argparse
import contextlib
import warnings
from concurrent.futures import ProcessPoolExecutor

from threadpoolctl import threadpool_limits


@contextlib.contextmanager
def recorded():
    """Compute on one thread, and collect the warnings in a list."""
    with threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def survey(description, kinds, run, columns, *, first, count, is_notable):
    """Return `run(seed)` for the seeds on the command line, and print a row for each kind.

    A seed belongs to ``kinds[seed % len(kinds)]``, whose docstring is its title. `columns` turns
    a list of outcomes into ``{heading: cell}``. Notable outcomes are printed as they come.
    """
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--first", type=int, default=first, help="the first seed")
    parser.add_argument("--count", type=int, default=count, help="the number of problems")
    parser.add_argument("--workers", type=int, default=2, help="the number of processes")
    args, outcomes = parser.parse_args(), []
    groups = {kind.__doc__: [] for kind in kinds}
    print(f"--first {args.first} --count {args.count}", flush=True)
    with ProcessPoolExecutor(args.workers) as pool:
        for outcome in pool.map(run, range(args.first, args.first + args.count)):
            outcomes.append(outcome)
            groups[kinds[outcome.seed % len(kinds)].__doc__].append(outcome)
            if outcome.warned or is_notable(outcome):
                print(outcome, flush=True)
    headings = ["Kind", *columns(outcomes)]
    print("|", " | ".join(headings), "|")
    print("|---" * len(headings) + "|")
    for title, group in [*groups.items(), ("All", outcomes)]:
        if group:
            print("|", title.rstrip("."), *(f"| {cell}" for cell in columns(group).values()), "|")
    return outcomes
