"""Fit a Duffing oscillator to the Silverbox, an electronic circuit that is driven by a measured voltage.

The data is Wigren and Schoukens' benchmark. Get it from nonlinearbenchmark.org, or from the repository
biaslab/nsi-silverbox on GitHub. Pass a CSV file whose columns V1 and V2 are the input and the output, in volts.
"""

import argparse
from pathlib import Path

import jax.numpy as jnp
import xarray as xr
from jaxtyping import Array

import twistjax as tj
from experiments.common import BLUE, ORANGE, panels, write

RATE = 1e7 / 2**14  # Hz
SAMPLES = 2048


class Silverbox(tj.ForcedSystem):
    """q″ + 2 damping q′ + w0² (q + cubic q³) = w0² gain u, with the output V2 = q + zero."""

    w0: float = 420.0
    damping: float = 30.0
    cubic: float = 2.0
    gain: float = 1.0
    zero: float = 0.0
    u: float = 0.0

    state_names = ("q", "rate")

    def vector_field(self, t: Array, state: Array) -> Array:
        q, rate = state
        return jnp.array([rate, self.w0**2 * (self.gain * self.u - q - self.cubic * q**3) - 2 * self.damping * rate])

    def outputs(self, t: Array, state: Array) -> dict:
        return {"V2": state[0] + self.zero}


def fitted(run: xr.Dataset) -> tj.Fit:
    run = run[["V1", "V2"]].assign(V1=run.V1 - run.V1.mean())
    return tj.fit(Silverbox(), run, ["w0", "damping", "cubic", "gain", "zero"], inputs={"u": "V1"})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--first", type=int, default=0, help=f"the first of the {SAMPLES} samples that are fitted")
    parser.add_argument("--out", type=Path, default=Path("out/paper"), help="the folder to write to")
    flags = parser.parse_args()
    measured = tj.read_track(flags.file, rate=RATE).isel(t=slice(flags.first, flags.first + SAMPLES))
    print(fit := fitted(measured))
    figure, (ax,) = panels()
    ax.plot(measured.t, measured.V2, color=BLUE, linewidth=0.5, label="measured")
    ax.plot(fit.residuals[0].t, fit.residuals[0].V2, color=ORANGE, linewidth=1, label="less the fit")
    ax.set(xlabel="time [s]", ylabel="output [V]")
    ax.legend()
    write(figure, flags.out, "silverbox")
