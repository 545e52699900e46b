"""Text is read as it was written, in each encoding that editors and spreadsheets use."""

import numpy as np
import pytest

import twistjax as tj
from twistjax._core.text import encoding_of
from twistjax._tracks import table

HEADERS = [
    "t,x,y",
    "t (µs),x (µm),y (µm)",
    "t;Größe [m²];Winkel [°]",
    "# “a” – é\nt,x,y",
    "t,θ,φ",
    "# 实验\nt,x,y",
]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_a_seeded_family_of_tables(encoding):
    rng = np.random.default_rng(0)
    for header in HEADERS:
        for count in (5, 300):
            rows = "".join(f"{i / 10},{x:.3f},{y:.4g}\n" for i, (x, y) in enumerate(rng.normal(size=(count, 2))))
            for minus in "-–−":
                data = f"{header}\n{rows.replace('-', minus)}".encode(encoding, "replace")
                assert data.decode(encoding_of(data)) == data.decode(encoding)


def test_the_first_chunk_of_a_track_may_end_within_a_character(tmp_path, monkeypatch):
    data = ("t (s),x (µm),y (µm)\n" + "".join(f"{i},−{i}.5,−{i * i}.5\n" for i in range(50))).encode()
    (tmp_path / "run.csv").write_bytes(data)
    monkeypatch.setattr(table, "_CHUNK", data.index("−".encode(), 400) + 1)
    assert tj.read_track(tmp_path / "run.csv").x[1] == pytest.approx(-1.5e-6)
