"""The long search, with fresh seeds. It prints the shortest steps that break a promise.

python -m tests.search --minutes 30
python -m tests.search --without exact-confirmation     # must find the fault that this fixes
"""

import argparse
import logging
import secrets
import sys
import time
from contextlib import ExitStack, nullcontext

from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis.stateful import run_state_machine_as_test

from tests.search.machine import PythonAlone, ThisRelease, WithRelease110
from tests.search.mutants import MUTANTS

NETWORKS_A_SEED = 50


def search(machine, number):
    options = settings(
        max_examples=NETWORKS_A_SEED,
        stateful_step_count=20,
        database=None,
        deadline=None,
        phases=[Phase.generate, Phase.shrink],
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    try:
        run_state_machine_as_test(seed(number)(lambda: machine()), settings=options)
    except AssertionError as error:
        steps = [note for note in error.__notes__ if note.startswith("state.")]
        sys.exit("\n".join([str(error), *without_idle_steps(machine, steps)]))


def without_idle_steps(machine, steps):
    """Hypothesis makes a step of many arguments do nothing, but cannot take it out."""
    start, *steps = [step for step in steps if not step.endswith(("hold()", "teardown()"))]
    for index in reversed(range(len(steps))):
        fewer = steps[:index] + steps[index + 1 :]
        if fails(machine, [start, *fewer]):
            steps = fewer
    return [f"state = {machine.__name__}()", start, *steps, "state.teardown()"]


def fails(machine, steps):
    state = machine()
    try:
        with ExitStack() as stack:
            stack.callback(state.teardown)
            for step in steps:
                exec(step, {"state": state})
                state.promises_hold()
    except AssertionError:
        return True
    return False


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--seed", type=int, default=secrets.randbits(32), help="the first")
    parser.add_argument("--without", choices=MUTANTS, help="take this fix out")
    args = parser.parse_args()
    logging.disable()
    machines = [PythonAlone] if args.without else [ThisRelease, ThisRelease, WithRelease110]
    began = time.monotonic()
    number = args.seed
    with MUTANTS[args.without]() if args.without else nullcontext():
        while (minutes := (time.monotonic() - began) / 60) < args.minutes:
            machine = machines[number % len(machines)]
            print(f"{minutes:.1f} min: {machine.__name__}, seed {number}", flush=True)
            search(machine, number)
            number += 1
    print(f"{(number - args.seed) * NETWORKS_A_SEED} networks have kept the promises")


main()
