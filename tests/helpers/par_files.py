"""Ephemerides of made-up pulsars, which between them use all that `read_par` models."""

import math

_PLACE = """
RAJ     17:13:49.5331960  1  0.0000005
DECJ    -00:47:37.49252   1  0.00002
"""
_ORBIT = """
PB      0.6021  1  2D-10
A1      2.3472  1  1D-7
"""
# A wander of tens of cycles over the year around the data, as a young pulsar's fit has it.
_TEN_TERMS = "".join(
    f"F{k}  {40 * (-1) ** k * math.factorial(k + 1) / 3e7 ** (k + 1):.15e}\n" for k in range(2, 10)
)

# Its PEPOCH is a whole GPS second, as Makefakedata needs it.
PLAIN = f"""
PSRJ    J1713-0047
{_PLACE}
F0      54.4285797
F1      -4.08D-16
PEPOCH  58574.000592407407407
UNITS   TDB
"""

FILES = {
    "tcb": f"""
PSRJ    J1713-0047
{_PLACE}
F0      218.81184391573209821  1  1D-13
F1      -4.0835D-16            1  2D-21
PEPOCH  54500.123456789012345
BINARY  BT
{_ORBIT}
ECC     0.31
OM      176.2
T0      54497.4321098765
UNITS   TCB
""",
    "ecliptic": """
# Its position holds ten years before its spin.
PSR      J0437-4715
LAMBDA   50.468781  1  1e-9
BETA     -67.873105 1  1e-9
PMLAMBDA 87.2
PMBETA   -110.7
POSEPOCH 51000
ECL      IERS2010
F0       173.68794581218
F1       -1.7283e-15
PEPOCH   54500
UNITS    TDB
""",
    "proper_motion": f"""
PSRJ     J1713-0047
{_PLACE}
PMRA     121.4
PMDEC    -71.5
POSEPOCH 53000
F0       218.8118439157
PEPOCH   55000
UNITS    TDB
""",
    "ell1": f"""
PSRJ    J1713-0047
{_PLACE}
F0      326.6005620234
F1      -1.02D-15
PEPOCH  55000
BINARY  ELL1
{_ORBIT}
TASC    53113.796354
EPS1    3.9D-4
EPS2    -2.6D-4
UNITS   TDB
""",
    "dd": f"""
PSRJ    J1713-0047
{_PLACE}
F0      16.940537785677
F1      -2.4733e-15
PEPOCH  52984
BINARY  DD
{_ORBIT}
ECC     0.617134
OM      292.5445
T0      52144.90097849
UNITS   TDB
""",
    "ten_spin_terms": f"""
PSRJ    J1713-0047
{_PLACE}
F0      29.6168
F1      -3.6857e-10
{_TEN_TERMS}
PEPOCH  58700
UNITS   TDB
""",
}

# These have terms that only PINT models. Data from GPS 1238166018 begin at MJD 58574.6.
_YOUNG = f"""
PSRJ    J1713-0047
{_PLACE}
F0      29.6168
F1      -3.6857e-10
PEPOCH  58000
"""
_GLITCHES = """
GLEP_1  58100
GLF0_1  2.1e-5
GLF1_1  -3e-13
GLEP_2  58576.3
GLPH_2  0.31
GLF0_2  8e-6
GLF0D_2 4e-6
GLTD_2  9.5
"""
_WAVES = """
WAVEEPOCH 58600
WAVE_OM 0.011
WAVE1   0.21 -0.13
WAVE2   -0.04 0.07
WAVE3   0.004 0.002
"""
_RELATIVISTIC = f"""
PSRJ    J1713-0047
{_PLACE}
F0      144.054069
F1      -3.4e-15
PEPOCH  53156
BINARY  DD
PB      0.10225156248
A1      1.415032
ECC     0.0877775
OM      87.0331
T0      53155.9074280
OMDOT   16.89947
GAMMA   0.0003856
PBDOT   -1.252e-12
M2      1.2489
SINI    0.99974
"""
WITH_MORE_TERMS = {
    "glitches": f"{_YOUNG}{_GLITCHES}UNITS TDB",
    "waves": f"{_YOUNG}{_WAVES}UNITS TDB",
    "relativistic": f"{_RELATIVISTIC}UNITS TDB",
    "all_in_tcb": f"{_RELATIVISTIC}{_GLITCHES}UNITS TCB",
    "nearby": FILES["ecliptic"]
    + """PX 60
BINARY  DDK
PB      5.7410459
A1      3.36671444
ECC     1.9e-5
OM      1.363
T0      54501.4671
PBDOT   3.728e-12
M2      0.224
KIN     137.56
KOM     207
""",
    "ell1h": FILES["ell1"].replace("ELL1", "ELL1H") + "H3 2e-6\nSTIGMA 0.9\nA1DOT 3e-12\n",
}


def written(folder, name):
    path = folder / f"{name}.par"
    path.write_text((FILES | WITH_MORE_TERMS)[name])
    return path
