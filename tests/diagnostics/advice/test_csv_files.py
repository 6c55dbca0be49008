"""CSV files as scripts and spreadsheets save them give the numbers that were saved."""

import numpy as np
import pytest

from experiments.studies.calibration import ar1
from rbtorch.diagnostics import advise
from rbtorch.diagnostics.advice.csv_files import read_csv

OBS = np.array([[0.5, -1200.25], [1.05, 3.0], [-0.125, 40.5], [2.0, 0.75]])
PLAIN = "obs_0,obs_1\n" + "".join(f"{a},{b}\n" for a, b in OBS)
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")


def with_column(heading, cell):
    header, *rows = PLAIN.splitlines()
    return "\n".join([f"{heading},{header}", *(f"{cell},{row}" for row in rows)])


FILES = {
    "plain": PLAIN.encode(),
    "a mark and CRLF": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "Excel's Unicode text": PLAIN.replace(",", "\t").encode("utf-16"),
    "decimal commas": f"sep=;\n{EUROPEAN}".replace("-1200", "−1.200").encode(),
    "a title and a total": f"Réplay,\n\n{PLAIN}\nTotal,3\n".encode("cp1252"),
    "units": PLAIN.replace("obs_1\n", "obs_1\n(m),m/s\n").encode(),
    "no units": PLAIN.replace("obs_1\n", "obs_1\n-,-\n").encode(),
    "numpy.savetxt": f"# {PLAIN}".replace(",", " ").encode(),
    "SB3's monitor": f'#{{"t_start": 1.5, "env_id": "x"}}\n{PLAIN}'.encode(),
    "dates": with_column("day", "01.02.2024").encode(),
    "text": with_column("note", '"a, b"').encode(),
    "arrays in cells": ("obs\n" + "".join(f"{row}\n" for row in OBS)).encode(),
    "lists in cells": ("obs\n" + "".join(f'"{row.tolist()}"\n' for row in OBS)).encode(),
    "doubled carriage returns": PLAIN.replace("\n", "\r\r\n").encode(),
    "many comments": ("# a note\n#\n" * 99 + PLAIN + "# the end\n").encode(),
    "blank edges": f",\n\n{PLAIN},\n,\n\n".replace("obs_1\n", "obs_1\n\n").encode(),
    "stray delimiters": PLAIN.replace("\n", ",\n").encode(),
}


@pytest.mark.parametrize("content", FILES.values(), ids=FILES)
def test_every_way_of_saving_gives_the_same_numbers(tmp_path, content):
    (tmp_path / "a.csv").write_bytes(content)
    [(name, values)] = read_csv(tmp_path / "a.csv", None).items()
    assert (name, values.tolist()) == ("obs", OBS.tolist())


@pytest.mark.parametrize("header", ["reward\n", ""])
def test_one_column_with_decimal_commas_is_not_two(tmp_path, header):
    (tmp_path / "a.csv").write_text(f"{header}0,5\n-1,25\n2,05\n3,01\n")
    [values] = read_csv(tmp_path / "a.csv", None).values()
    assert values.ravel().tolist() == [0.5, -1.25, 2.05, 3.01]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PLAIN.replace("3.0", ""), "line 3 has nothing in column 'obs_1'"),
        (PLAIN.replace("3.0", "NaN"), "line 3 has 'NaN'"),
        ("x\nNaN\n1\n2\n3\n", "line 2 has 'NaN'"),
        (PLAIN.replace("3.0", "3,0"), "line 3 has 3 cells"),
        ("a;b\n1;900\n2;1,200\n3;950\n", "line 3 has '1,200'.*fraction or thousands"),
        ("x\n" + "1\n2\n\n" * 9, "line 4 is empty"),
        ("x\n" + '1\n""\n' * 9, "line 3 is empty"),
        ("x,y\n" + "1,2\n3,4\n,\n" * 9, "line 4 is empty"),
        (PLAIN + "nan,nan\n" * 50, "line 6 has 'nan'"),
        (PLAIN + "nan,nan\n", "line 6 has 'nan'"),
        (PLAIN + "#NAME?,#NAME?\n", "line 6 has '#NAME"),
        (PLAIN + ",\n" * 50, "line 6 starts 50 lines without data"),
        (PLAIN + "lost,lost\n" * 50, "line 6 starts 50 lines without data"),
        ("t,x,y\n0,,\n1,,\n" + "2,1,3\n" * 5, "line 2 has nothing in column 'x'"),
        ("t,x,y\n" + "0,,\n" * 9 + "2,1,3\n" * 2, "line 2 has nothing in column 'x'"),
        ("day,x\n2024-01-01,\n" + "2024-01-02,1\n" * 5, "line 2 has nothing in column 'x'"),
        ("x\n0,5\n1.037\n2,25\n", "line 3 has '1.037'"),
        ("x;y\n1,500;0\n1.037;0\n2,250;0\n", "line 3 has '1.037'"),
        ("x;y\n0,5;1.037\n2,25;1.038\n", "line 2 has '1.037'"),
        ("a,b\n", "no rows of numbers"),
    ],
)
def test_a_gap_or_a_doubtful_number_is_named(tmp_path, text, words):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=f"a.csv.*{words}"):
        advise(tmp_path / "a.csv")


def test_a_stray_empty_line_is_named_and_passed_over(tmp_path):
    (tmp_path / "a.csv").write_text(PLAIN.replace("3.0\n", "3.0\n\n"))
    with pytest.warns(UserWarning, match="line 4 is empty"):
        assert read_csv(tmp_path / "a.csv", None)["obs"].tolist() == OBS.tolist()


def test_the_advice_is_that_of_the_array(tmp_path):
    obs, reward = ar1(0, 5000, 0.8, 2), ar1(1, 5000, 0)
    table = np.column_stack([np.arange(5000), reward, obs])
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header="step,reward,obs[0],obs[1]")
    assert advise(tmp_path / "a.csv").capacity == advise(obs).capacity
    assert advise(tmp_path / "a.csv", signal="obs[1]").capacity == advise(obs[:, 1]).capacity
