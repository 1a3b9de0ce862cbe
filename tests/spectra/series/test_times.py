import numpy as np
import pytest

from fabkit.spectra.series.times import elapsed_s, header_timestamp, parse_timestamp


@pytest.mark.parametrize(
    ("texts", "seconds"),
    [
        (["0 s", "t=1,5min", "R (t = 2 h)", "run_250ms", "1h30min", "-5 s"], [0, 90, 7200, 0.25, 5400, -5]),
        (["23:59:58.5", "00:00:01"], [0, 2.5]),
        (["11:59:00 AM", "1:00:00 PM"], [0, 3660]),
        (["05/01/2024 11:59:00 a. m.", "05/01/2024 1:00:00 p.m."], [0, 3660]),
        (["1.5e+02 s", "1E3 s", "t_-5s", "NaCl_1M_30s", "2D_3h"], [150, 1000, -5, 30, 10_800]),
        (["1m30s", "1h30", "1h 5m", "1h30m15s", "1h30s", "1 d 2 h"], [90, 5400, 3900, 5415, 3630, 93_600]),
        (["2024-02-28T23:00:00", "2024-03-01 23:00:01"], [0, 2 * 86_400 + 1]),
        (["2024-10-27T02:50:00+02:00", "2024-10-27T02:10:00+01:00"], [0, 1200]),
        (["Sun Oct 27 02:50:00 CEST 2024", "Sun Oct 27 02:10:00 CET 2024"], [0, 1200]),
        (["03/04/2024 23:00", "03/05/2024 01:00"], [0, 7200]),
        (["03.04.2024 23:00", "04.04.2024 01:00"], [0, 7200]),
        (["Reflection_11-22-12-161", "Reflection_11-22-13-661"], [0, 1.5]),
        (["sample 7", "600 nm", "12:30", "etch 60s after 5min", "5 samples"], [np.nan] * 5),
    ],
)
def test_times_as_people_write_them(texts, seconds):
    assert elapsed_s([parse_timestamp(text) for text in texts]) == pytest.approx(seconds, nan_ok=True)


@pytest.mark.parametrize(
    ("form", "step_s"),
    [
        ("Data from a.txt Node\nDate: Thu Jan 05 16:23:2{} EET 2017\nIntegration Time (sec): 2", 1),
        ("Fecha: Thu Apr 20 21:1{}:04 CEST 2017", 60),
        ("Date: 03-2{}-2011, 12:15:51", 86_400),
        ("DATE,21/02/25\nTIME,13:50:4{}", 1),
        ("# time_min = {}\nwavelength_nm,R", 60),
        ("# Time (s): {}.5", 1),
        ("Integration time: {} ms", np.nan),
    ],
)
def test_times_in_headers(form, step_s):
    times = elapsed_s([header_timestamp(form.format(digit)) for digit in (1, 2)])
    assert times[1] - times[0] == pytest.approx(step_s, nan_ok=True)
