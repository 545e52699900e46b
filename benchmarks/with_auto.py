"""Continuation problems for AUTO-07p, which stays running so that neither its start nor its compiler is timed.

AUTO wants autonomous equations, so a drive is an oscillator of two more states, x = sin ωt and y = cos ωt.
"""

import contextlib
import json
import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

Answer = tuple[float, list[float], int, float]
ENVIRONMENT = os.environ | {"PATH": "/usr/bin:/bin"}  # Debian's package needs Debian's Python

_SOURCE = """
subroutine func(n, u, icp, par, ijac, f, dfdu, dfdp)
  implicit double precision (a-h, o-z)
  dimension u(n), icp(*), par(*), f(n), dfdu(*), dfdp(*)
  w = par(1); x = u(n-1); y = u(n)
  f(n-1) = (1 - x*x - y*y)*x + w*y
  f(n) = (1 - x*x - y*y)*y - w*x
  {rates}
end
subroutine stpnt(n, u, par, t)
  implicit double precision (a-h, o-z)
  dimension u(n), par(*)
  turn = 8*atan(1d0)
  par(1:3) = [{start}]; par(11) = turn/par(1)
  u = 0; u(n-1) = sin(turn*t); u(n) = cos(turn*t)
  {guess}
end
""" + "".join(f"subroutine {name}\nend\n" for name in ("bcnd", "icnd", "fopt", "pvls"))

_CONSTANTS = """parnames={{1: 'omega', 2: 'other', 3: 'drive'}}
NDIM={states}, IPS=2, IRS=0, ILP=1, ICP=['omega', 11], NTST={intervals}, NCOL=4, IAD=3, ISP=2, ISW=1, JAC=0
NMX=2000, NPR=2000, IID=0, ITMX=12, ITNW=7, NWTN=3, EPSL=1e-8, EPSU=1e-8, EPSS=1e-6
DS=0.05, DSMIN=1e-5, DSMAX={step}, IADS=1, THL={{11: 0.0}}, UZSTOP={{'omega': {bounds}}}
"""

_SERVER = """
import json, sys, time
{cases}
for line in sys.stdin:
    begin = time.perf_counter()
    found = globals()[line.strip()]()
    seconds = time.perf_counter() - begin
    values = [point['omega'] for point in found(['LP', 'BP'])]
    print('\\nanswer', json.dumps([seconds, values, sum(map(len, found)), found[-1]['PERIOD'][-1]]), flush=True)
"""

CAR = {
    "states": 5,
    "bounds": [4.0, 8.0],
    "start": "6.88d0, 0.1d0, 1d0",
    "rates": """s = sin(u(1)); c = cos(u(1)); eta = 0.1695d0/14.4d0; delta = par(2)
  f(1) = 3*(c*u(2) - s*u(3)) - u(2)
  f(2) = (eta*par(3)*w*w*x - u(3)*s*c - (2d0/9 + s*s + delta*u(3))*u(2))/(delta*delta + eta)
  f(3) = (delta*u(2) - s*c)*u(2) - (2 + c*c)*u(3)""",
    "guess": "u(1:3) = [-0.25d0*u(5) - 0.17d0*u(4), 1.2d0*u(4) - 0.81d0*u(5), 0.05d0]",
    "cases": """
def diagram():
    global branches
    straight = run(run('problem')('UZ1'), DS='-')
    branches = rl(straight + run(straight('BP1'), ISW=-1) + run(straight('BP1'), ISW=-1, DS='-'))
    return branches

def fold_curve():
    start, ends = run(branches('LP1'), ICP=['omega', 'other', 11], ISW=2, ILP=0, ISP=0), {'other': [0.02, 0.3]}
    return run(start, DSMAX=0.4, UZSTOP=ends) + run(start, DS='-', DSMAX=0.4, UZSTOP=ends)
""",
}


def van_der_pol(intervals: int) -> dict:
    """Its two states take the drive's place, and mu that of ω. It sets out from the circle that mu = 0 has."""
    return {
        "states": 2,
        "bounds": [20.0],
        "intervals": intervals,
        "step": 0.5,
        "start": "1d0, 0d0, 0d0",
        "rates": "f = [y, w*(1 - x*x)*y - x]",
        "guess": "u = 2*u; par(1) = 1d-3",
        "cases": """
start = run('problem', ISP=0, ILP=0, UZSTOP={'omega': 0.1})('UZ1')

def diagram():
    return run(start, c='problem')
""",
    }


def chain(masses: int, damping: float, force: float, bounds: tuple[float, float]) -> dict:
    """The problem of the tests' `Chain`. The force is raised from zero first."""
    return {
        "states": 2 * masses + 2,
        "bounds": list(bounds),
        "start": f"{bounds[0]}d0, {damping}d0, 0d0",
        "rates": """m = n/2 - 1
  f(1:m) = u(m+1:2*m)
  f(m+1:2*m) = -par(2)*u(m+1:2*m) - 3*u(1:m) - u(1:m)**3 + eoshift(u(1:m), 1) + eoshift(u(1:m), -1)
  f(m+1) = f(m+1) + par(3)*y""",
        "guess": "",
        "cases": f"""
def diagram():
    return run(run('problem', ICP=['drive', 11], ISP=0, ILP=0, UZSTOP={{'drive': {force}}})('UZ1'), c='problem')
""",
    }


@contextlib.contextmanager
def running(problem: dict) -> Iterator[Callable[[str], Answer]]:
    """A function that runs one of the problem's cases: its seconds, bifurcations, points and last period."""
    with tempfile.TemporaryDirectory() as folder:
        for name, text in (("problem.f90", _SOURCE), ("c.problem", _CONSTANTS), ("serve.auto", _SERVER)):
            Path(folder, name).write_text(text.format(**{"intervals": 20, "step": 0.1} | problem))
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        pipes["stderr"] = subprocess.DEVNULL  # where Fortran notes each underflow
        with subprocess.Popen(["auto-07p", "serve.auto"], cwd=folder, env=ENVIRONMENT, **pipes) as auto:

            def ask(case: str) -> Answer:
                auto.stdin.write(f"{case}\n")
                return json.loads(next(line for line in auto.stdout if line.startswith("answer"))[7:])

            yield ask
