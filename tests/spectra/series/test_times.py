import numpy as np
import pytest

from fabkit.spectra.series.times import elapsed_s, header_timestamp, parse_timestamp, timestamps_in_names


@pytest.mark.parametrize(
    ("texts", "seconds"),
    [
        (["0 s", "t=1,5min", "R (t = 2 h)", "run_250ms", "1h30min", "-5 s"], [0, 90, 7200, 0.25, 5400, -5]),
        (["23:59:58.5", "00:00:01"], [0, 2.5]),
        (["0:00:00", "16:00:00", "24:00:00", "47:00:00", "120:00:01"], [0, 57_600, 86_400, 169_200, 432_001]),
        (["0:00:00", "23:00:00", "1 day, 2:00:00", "2 days 00:00:00"], [0, 82_800, 93_600, 172_800]),
        (["00:00:00", "1.02:00:00", "2d 00:00:01"], [0, 93_600, 172_801]),
        (["08:00:00", "22:00:00", "06:00:00", "21:00:00", "01:00:00"], 3600 * np.array([0, 14, 22, 37, 41])),
        (["00:01:00", "23:59:00", "00:02:00"], [120, 0, 180]),
        (["etch60s_0min", "etch5min_30s", "1min_90s", "5min_100ms"], [np.nan] * 4),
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


@pytest.mark.parametrize(
    ("names", "seconds"),
    [
        ("etch60s_0min etch60s_5min etch60s_10min", [0, 300, 600]),
        ("etch5min_0s etch5min_30s etch5min_90s", [0, 30, 90]),
        ("etch60s_30s etch60s_60s etch60s_1min30s", [30, 60, 90]),
        ("0min_100ms 5min_100ms water", [0, 300, np.nan]),
        ("ox1h_a_0s ox1h_a_30s", [0, 30]),
        ("0s_int10ms 30s_int20ms", [0, 30]),
        ("int_10ms int_20ms", [np.nan] * 2),
        ("etch60s_1 etch60s_2", [np.nan] * 2),
        ("1h10min 1h20min", [4200, 4800]),
        ("0h_50min 1h_00min 1h_10min", [3000, 3600, 4200]),
        ("s_00h00m00s s_23h59m00s s_23h59m30s", [60, 0, 30]),
        ("00h10 23h58", [720, 0]),
        ("02h00 06h00 22h00", [14_400, 28_800, 0]),
        ("R_00-00-01-000 R_23-59-59-500", [1.5, 0]),
        ("00h00m00s 08h00m00s 16h00m00s", [0, 28_800, 57_600]),
        ("00h00m00s 00h10m00s 01h00m00s 20h00m00s", [0, 600, 3600, 72_000]),
        ("00h00m00s 23h59m00s 25h00m00s", [0, 86_340, 90_000]),
        ("00h00 01h00 02h00 04h00 22h00", [0, 3600, 7200, 14_400, 79_200]),
        ("bsa_1h_10min bsa_1h_20min", None),
        ("etch30s_0min etch60s_5min", None),
        ("01h00 20h00", None),
    ],
)
def test_times_are_taken_from_names_only_if_they_are_unambiguous(names, seconds):
    stamps = timestamps_in_names(names.split())
    assert (stamps and elapsed_s(stamps).tolist()) == (seconds and pytest.approx(seconds, nan_ok=True))
