"""Templates, arrays, instruction files and result tables, against numbers read by eye."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xletkf as xl
from xletkf.core.expressions import parse
from xletkf.models.text.inputs import Scalars, Template, array_texts, fitted, read_array
from xletkf.models.text.instructions import Instructions
from xletkf.models.text.results import Wanted, read_table

MEMBER = xr.Dataset(
    {"rate": 0.25, "k": ("zone", [12.5, 3e-7]), "top": (("y", "x"), [[1, np.nan], [2, 3]])},
    {"zone": ["sand", "Clay"], "member": 7},
)


def written(folder, name, text, encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


def filled(folder, text, encoding="utf-8"):
    return Template.read(written(folder, "a.tpl", text, encoding)).filled(Scalars(MEMBER))


def test_fields_take_names_labels_expressions_and_formats(tmp_path):
    text = "{rate} {RATE:.1e} {sand} {k_Clay} {2 * rate + 1:5.2f} {member:03d}"
    assert filled(tmp_path, text) == "0.25 2.5e-01 12.5 3e-07  1.50 007"
    others = '${HOME} {"a": 1} {1, 2e3} { x }\n{\n}'
    assert filled(tmp_path, others + " {{rate}} {rate}") == others + " {rate} 0.25"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_pest_template_keeps_its_columns(tmp_path, encoding):
    text = "PTF $\r\n1$ Sand  $2 {x}\r\n$clay    $$ rate  $"
    assert filled(tmp_path, text, encoding) == "112.5000002 {x}\n3.00000e-7.25000000"


@settings(max_examples=200)
@given(st.floats(1e-99, 1e99), st.sampled_from([-1, 1]), st.integers(8, 25))
def test_a_number_fills_its_width_with_digits(size, sign, width):
    text = fitted(sign * size, width)
    assert len(text) == width
    assert "." in text
    assert float(text) == pytest.approx(
        sign * size, rel=max(5.1 * 10.0 ** (6 - width), 1e-15), abs=0
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a\nb {rat}", r"a.tpl, line 2: no parameter is called 'rat'. Did you mean 'rate'"),
        ("{top}", "line 1: 'top' is not one number"),
        ("\n\n{rate *}", "line 3: .* is not an expression"),
        ("{rate:d}", "line 1: Unknown format"),
        ("{log(-rate)}", "is nan"),
        ("ptf ~\n\n~ rate ~ ~ sand", "line 3: each pair of ~"),
        ("ptf\n~ rate ~", "line 1: 'ptf' must be followed"),
        ("{{ rate }}", "has no field"),
    ],
)
def test_a_bad_template_is_named_with_its_line(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        filled(tmp_path, text)


def test_arrays_go_out_by_rows_and_come_back(tmp_path):
    ((name, text),) = array_texts("top.txt", parse("10 * top"), MEMBER, -1)
    assert np.loadtxt(written(tmp_path, name, text)).tolist() == [[10, -1], [20, 30]]
    assert read_array(tmp_path / name, {"y": 2, "x": 2}).tolist() == [[10, -1], [20, 30]]
    assert {n: float(t) for n, t in array_texts("{zone}.txt", parse("k"), MEMBER, 0)} == {
        "sand.txt": 12.5,
        "Clay.txt": 3e-7,
    }
    for text in ("# top\n2*1.5D0 3\n 4-001", "1,5;1,5\r\n\r\n3;0,4\r\n"):
        array = read_array(written(tmp_path, "a", text), {"y": 2, "x": 2})
        assert array.tolist() == [[1.5, 1.5], [3, 0.4]]
    for text, cause in {
        "1 2\n3 x": "line 2: 'x'",
        "1 2 3": "has 3",
        "1 9999999999*2": "more",
    }.items():
        with pytest.raises(ValueError, match=cause):
            read_array(written(tmp_path, "a", text), {"y": 2, "x": 2})


LISTING = """\
 BUDGET FOR PERIOD 1
   WELLS =   1.0
 BUDGET FOR PERIOD 2
   WELLS =  -2.5D+01  (a, b)=(3,4.5)
 HEADS
  12.34511.234  7.0-101   8
"""


def followed(folder, text, output=LISTING):
    return Instructions.read(written(folder, "a.ins", text)).follow(
        written(folder, "a.out", output)
    )


def test_every_kind_of_instruction(tmp_path):
    text = (
        "pif @\r\n@BUDGET@ @PERIOD 2@\r\nL1 w w w !Wells! @=(@ !dum!\r\n& !b! @)@\r\n\r\n"
        "l2 [h1]3:8 [h2]9:14 (tiny)19:20 t24 !last!\r\n"
    )
    expected = {"wells": -25, "b": 4.5, "h1": 12.345, "h2": 11.234, "tiny": 7e-101, "last": 8}
    assert followed(tmp_path, text) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("l1 !a!", "must begin with 'pif'"),
        ("pif ~\nl1\nw !a!", "a.ins, line 3: a line must begin"),
        ("pif ~\nl1 [a]9:1", "line 2: '.a.9:1' is no instruction"),
        ("pif ~\nl1 !a! !A!", "second time"),
        ("pif ~\n~HEADS", "not closed"),
        ("pif ~\nl2\nl9 !a!", "a.out, line 6: the file ends too soon, at .* line 3 of a.ins"),
        ("pif ~\n~PERIOD 3~", "no later line has 'period 3'"),
        ("pif ~\nl2 !a!", "a.out, line 2: 'wells' is no number for 'a'"),
        ("pif ~\nl2 ~=~ !a! !b!", "line 2: there is no number for 'b'"),
    ],
)
def test_bad_instructions_and_outputs_are_named_with_their_lines(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        followed(tmp_path, text)


def picked(folder, text, options=None, interpolate=False, **columns):
    rows = pd.DataFrame({"station": ["b", "A", "b"], "time": [2, 1, 1], "value": 0.0} | columns)
    wanted = Wanted.of(xl.observations(rows, value="value", error_std=1), None)
    found = read_table(written(folder, "out.csv", text), wanted.names, options or {})
    return wanted.pick(found, "out.csv", interpolate).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "time,a,B,other\n0,0,0,x\n1.0000001,1.5,2.5,y\n2,3.5,4.5,z\n",
        "Run 4\r\n\r\nTOTIM;B (m);A (m)\r\n2;4,5;3,5\r\n1;2,5;1,5\r\n",
        "#  t   a   b\n  1.0D0  1.5  2.5\n  2.0D0  NaN  4.5\n",
        "well,time,head\na,1,1.5\nb,1,2.5\nc,1,9\nb,2,4.5\n",
    ],
)
def test_results_are_matched_by_name_and_time(tmp_path, text):
    assert picked(tmp_path, text) == [4.5, 1.5, 2.5]


def test_a_table_may_have_thousands_of_columns(tmp_path):
    header, more = "time,a,b," + ",".join(f"well_{n:06}" for n in range(600)), ",7" * 600
    assert picked(tmp_path, f"{header}\n1,1.5,2.5{more}\n\n2,3,4.5D0{more}\n") == [4.5, 1.5, 2.5]
    with pytest.raises(ValueError, match="Line 3 has 3 cells"):
        picked(tmp_path, f"{header}\n1,1.5,2.5{more}\n2,3,4")


def test_interpolation_changes_dates_and_quantities(tmp_path):
    text = "time,a,b\n0,0,10\n4,8,30\n"
    assert picked(tmp_path, text, interpolate=True) == [20, 2, 15]
    assert picked(tmp_path, text, time=4, since=[0, np.nan, 4]) == [20, 8, 0]
    dry = "time,a,b\n0,0,-1e30\n4,8,-1e30\n"
    assert picked(tmp_path, dry, time=4, since=0) == [-1e30, 8, -1e30]
    days = pd.to_datetime(["2020-01-05", "2020-01-03", "2020-01-01"])
    options = {"time_units": "days since 2020-01-01"}
    assert picked(tmp_path, text, options, True, time=days) == [30, 4, 10]
    dated = "date,a,b\n2020-01-01,0,10\n2020-01-05,8,30\n"
    assert picked(tmp_path, dated, None, True, time=days) == [30, 4, 10]
    long = "station,time,head,salt\na,1,1,2\nb,1,3,4\nb,2,5,6\n"
    assert picked(tmp_path, long, variable=["head", "salt", "salt"]) == [5, 2, 4]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,a,bb\n1,1,2\n2,3,4\n", "no result called 'b' in out.csv. Did you mean 'bb'"),
        ("time,a,b\n0,1,2\n1,3,4\n", "no result for 'b' at time 2.* to 1.*, on line 3"),
        ("time,a,b\n0,1,2\n3,3,4\n", "interpolate=True"),
        ("time,a,b\n1,1,2\n2,3,*****\n", r"out.csv: 'b' has '\*+' on line 3"),
        ("time,a,b\n1,1,2\n2,3,\n", "line 3: there is no number for 'b'"),
        ("time,a,b\n1,1,2\n1,1,3\n2,3,4\n", "two values at one time, on lines 2 and 3"),
        ("a,b\n1,2\n", "'b' without a time, but it is observed at several"),
        ("date,a,b\n2020-01-01,1,2\n", "are dates, but the observations have numbers"),
        ("time,a,b\n", "no rows"),
        ("", "empty"),
    ],
)
def test_a_bad_table_is_named_with_its_line(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        picked(tmp_path, text)
