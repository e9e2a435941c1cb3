"""The commands and their options."""

from __future__ import annotations

import argparse
from collections.abc import Callable

from hilbertvi import __version__
from hilbertvi.catalogue import MAIN_PROBLEMS
from hilbertvi.catalogue.entry import SPACES
from hilbertvi.studies.costs import COSTS
from hilbertvi.studies.recording import GEOMETRIES

OUTPUTS = {"json": "JSON", "csv": "CSV", "latex": "a LaTeX table", "plot": "a picture", "profile": "a profile"}
PROBLEM_HELP = "a problem from `hilbertvi list`, or FILE.py:FUNCTION for a function of a mesh"
METHOD_HELP = "a name from `hilbertvi list`, perhaps with parameters as in 'fspa(memory=0)', or FILE.py:CLASS"
START_HELP = "a number, coefficients with commas, or FILE.py:FUNCTION"

AddArgument = Callable[..., argparse.Action]  # the `add_argument` of a command's parser


class _Once(argparse.Action):
    """Refuses a second value for an option of which a user might expect every use to count."""

    def __call__(
        self, parser: argparse.ArgumentParser, namespace: argparse.Namespace, values: object, option: str | None = None
    ) -> None:
        if getattr(namespace, self.dest) not in (None, values):
            remedy = "Use `hilbertvi compare`." if option == "--method" else "Run the command once for each."
            parser.error(f"{option} is given twice, and only one can be used. {remedy}")
        setattr(namespace, self.dest, values)


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="hilbertvi", description="Variational inequalities in Hilbert space.")
    parser.add_argument("--version", action="version", version=f"hilbertvi {__version__}")
    parser.set_defaults(estimate=False, warm_start=False, track=False)
    parser.set_defaults(**dict.fromkeys(("accuracy", "max_dofs", "strong_monotonicity", "jobs", "profile", "degrees")))
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("list", help="list the problems, their parameters and the methods")
    study = commands.add_parser("study", help="solve a problem on a sequence of meshes")
    solve = commands.add_parser("solve", help="solve a problem once")
    comparison = commands.add_parser("compare", help="run several methods on several meshes")
    study.add_argument("name", nargs="?", metavar="NAME", help=f"{PROBLEM_HELP}; by default {', '.join(MAIN_PROBLEMS)}")
    for command in (solve, comparison):
        command.add_argument("name", metavar="NAME", help=PROBLEM_HELP)
    for command in (study, solve, comparison):
        _add_common(command.add_argument, several=command is not solve)
    for command in (study, solve):
        add = command.add_argument
        add("--method", action=_Once, metavar="M", help=f"{METHOD_HELP}; by default the fastest that fits")
        add("--start", action=_Once, metavar="X", help=START_HELP)
        add("--geometry", choices=GEOMETRIES, default="hilbert", help="euclidean: as an array solver would")
        add("--track", action="store_true", help="keep the distance to the solution and the work at every iterate")
    for command in (study, comparison):
        command.add_argument("--jobs", type=int, metavar="N", help="solve the meshes in N processes")
        command.add_argument(
            "--degrees", action=_Once, type=int, nargs="+", metavar="P", help="raise the degree on one mesh instead"
        )
    _add_for_study(study.add_argument)
    _add_for_comparison(comparison.add_argument)
    return parser


def _add_common(add: AddArgument, several: bool) -> None:
    sizes = "cells in each direction, or the size of a problem with no mesh"
    add("--cells", action=_Once, type=int, nargs="+" if several else 1, metavar="N", help=sizes)
    add("--degree", type=int, metavar="P", help="polynomial degree")
    add("--grading", type=float, default=1.0, metavar="G", help="nodes at (i/N)^G (default 1)")
    add("--bounds", action=_Once, type=float, nargs=2, metavar=("A", "B"), help="the ends of the domain on each axis")
    add("--mesh", action=_Once, metavar="FILE", help="a mesh file, in place of the problem's own meshes")
    add("--merge", action=argparse.BooleanOptionalAction, help="join its seams, as merge=True does, or keep them")
    add("--refinements", type=int, metavar="N", help="how often to refine that mesh (default 2 for a sequence)")
    add("--space", choices=SPACES, help="finite elements, or values at Gauss points")
    add("--tol", type=float, metavar="T", help="relative tolerance (default 1e-8, unless `list` shows another)")
    add("--atol", type=float, default=0.0, metavar="T", help="absolute tolerance (default 0)")
    add("--max-iterations", type=int, default=10_000, metavar="N", help="for each mesh (default 10000)")
    add("--iterations", type=int, metavar="K", help="take exactly so many")
    add("--step-tol", type=float, metavar="T", help="stop when the norm of a step is at most this")
    add("--max-seconds", type=float, metavar="S", help="stop each run after so long")
    add("--set", nargs="+", action="extend", default=[], metavar="KEY=VALUE", help="change a parameter")
    for kind in ("json", "csv", "latex", "plot"):
        add(f"--{kind}", action=_Once, metavar="PATH", help=f"write {OUTPUTS[kind]}; - is standard output")


def _add_for_study(add: AddArgument) -> None:
    add("--warm-start", action="store_true", help="start each mesh from the solution before")
    add("--accuracy", type=float, metavar="E", help="refine adaptively, to this distance from the true solution")
    add("--max-dofs", type=int, metavar="N", help="the most unknowns that --accuracy may use")
    add("--estimate", action="store_true", help="bound or estimate the distance from the true solution on each mesh")
    add("--strong-monotonicity", type=float, metavar="MU", help="declare the modulus of F, for a guaranteed bound")


def _add_for_comparison(add: AddArgument) -> None:
    add("--method", action="append", required=True, metavar="M", help=f"{METHOD_HELP}; give it once for each")
    add("--geometry", choices=GEOMETRIES, nargs="+", default=["hilbert"], help="euclidean: as an array solver would")
    add("--label", action="append", default=[], metavar="TEXT", help="a method's label; give one for each, in order")
    add("--tex", action="store_true", help="the labels hold mathematics between dollar signs")
    add("--start", action="append", default=[], metavar="X", help=f"{START_HELP}; give it once for each")
    add("--to", metavar="[NAME=]D", help="count until the relative distance, or a traced quantity, is at most D")
    add(
        "--columns",
        action=_Once,
        nargs="+",
        metavar="NAME",
        help="what the table shows for each mesh (default the cost)",
    )
    add("--best", choices=["bold"], help="mark the best method's entries in the LaTeX table")
    add("--cost", choices=COSTS, default="evaluations", help="what tables and pictures count (default evaluations)")
    add("--profile", action=_Once, metavar="PATH", help="draw a performance profile")
