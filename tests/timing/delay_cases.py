"""Made-up pars for every delay that PINT can read, with values large enough to show a fault."""

from math import factorial
from pathlib import Path

EXCHANGE = Path(__file__).parent / "cases" / "exchange"
SIXTY = (EXCHANGE / "sixty.tim").read_text().replace(" gbt ", " coe ")  # so it needs no clock file


def par_with(lines):
    """``base.par``, in which these lines replace any of the same name."""
    names = {line.split()[0] for line in lines.splitlines()} | {"EPHVER"}
    if "ELONG" in names:
        names |= {"RAJ", "DECJ"}
    base = (EXCHANGE / "base.par").read_text().splitlines()
    return "\n".join([*(line for line in base if line.split()[0] not in names), lines, ""])


def taylor(prefix, orders, size, span, shift=0):
    """Terms of a series that each amount to ``size`` after ``span``."""
    terms = [(n, size * factorial(n + shift) / span ** (n + shift)) for n in orders]
    return "".join(f"{prefix}{n} {value:.3e}\n" for n, value in terms)


def window(name, number, start, end, value):
    return f"{name}_{number} {value}\n{name}R1_{number} {start}\n{name}R2_{number} {end}\n"


def fourier(name):
    return f"{name}EPOCH 56500\n{name}FREQ_0001 0.01\n{name}SIN_0001 1e-4\n{name}COS_0001 1e-4\n"


MOTION = "PMRA 120\nPMDEC -70\nPX 7\n"
ECLIPTIC = "ELONG 176\nELAT 9\nPMELONG 100\nPMELAT -50\nPX 3\nECL IERS2010\n"
DRIFTS = "PBDOT 1e-11\nA1DOT 1e-13\n"
CIRCLE = "PB 0.9\nTASC 56500.1\nA1 2\nEPS1 1e-5\nEPS2 2e-5\n"
OVAL = "EPS1DOT 1e-2\nEPS2DOT 2e-2\n"
KEPLER = "PB 0.9\nT0 56500.1\nA1 2.5\nOM 80\nECC 0.3\n"
PRECESSING = f"{KEPLER}{DRIFTS}OMDOT 0.5\nGAMMA 1e-3\n"
KOPEIKIN = f"BINARY DDK\n{PRECESSING}EDOT 1e-14\nM2 0.3\n".replace("A1 2.5", "A1 32").replace(
    "PB 0.9", "PB 60"
)
OUTER = "PB_2 300\nA1_2 10\n"
POINTS = "IFUNC1 55500 1e-5 0\nIFUNC2 56000 -2e-5 0\nIFUNC3 57000 3e-5 0\n"
ZERO = "TZRMJD 56500.1\nTZRSITE coe\nTZRFRQ 1400\n"


def by_frequency(orbit):
    return orbit.replace("PB 0.9", "FB0 1.3e-5")


AGREEING = {
    "solar system": f"{MOTION}PLANET_SHAPIRO Y\nCORRECT_TROPOSPHERE Y\nNE_SW 10\nCLK TT(BIPM2019)",
    "ecliptic": f"{ECLIPTIC}CLK UNCORR",
    "spin": taylor("F", range(2, 10), 0.02, 1.4e8, shift=1) + f"{ZERO}PHOFF 0.2",
    "dispersion": taylor("DM", range(1, 9), 0.01, 4) + "DMJUMP -fe R430 1e-2\nDMX 6.5\n"
    f"{window('DMX', '0001', 55500, 56400, 1e-2)}{window('DMX', '0509', 56500, 57000, -1e-2)}",
    "FD": "".join(f"FD{n} 1e-5\nFD{n}JUMP -fe R430 2e-5\n" for n in range(1, 10)),
    "jumps": "".join(
        f"JUMP {chosen} 1e-4\nFD1JUMP {chosen} 2e-4\nFDJUMPDM {chosen} 1e-2\n"
        for chosen in ("-fe R430", "MJD 55000 56000", "FREQ 700 900", "NAME x12.ar")
    ),
    "glitches": "GLEP_1 56000\nGLPH_1 0.1\nGLF0_1 1e-7\nGLF1_1 -1e-16\nGLF2_1 1e-24\n"
    "GLF0D_1 1e-8\nGLTD_1 100\nGLEP_29 57000\nGLF0_29 1e-6",
    "waves": "WAVEEPOCH 56000\nWAVE_OM 0.002\n"
    + "".join(f"WAVE{n} 1e-5 2e-5\n" for n in range(1, 100)),
    "points": f"SIFUNC 2 0\n{POINTS}",
    "dips": "EXPEP_1 56000\nEXPPH_1 2e-6\nEXPTAU_1 200\nEXPINDEX_1 -2\nEXPDIPFREF 800\n"
    "EXPEP_9 57000\nEXPPH_9 -2e-5\nEXPTAU_9 100\nEXPINDEX_9 -1",
    "noise": "TNREDAMP -12\nTNREDGAM 3\nTNDMAMP -12\nTNDMGAM 3\nECORR -f R 1\n"
    "TNCHROMAMP -13\nTNCHROMGAM 2\nTNCHROMIDX 4",
    "BT": f"BINARY BT\n{PRECESSING}",
    "DD": f"BINARY DD\n{PRECESSING}EDOT 1e-14\nM2 1\nSINI 0.9",
    "DDS": f"BINARY DDS\n{PRECESSING}EDOT 1e-14\nM2 1\nSHAPMAX 3",
    "DDH": f"BINARY DDH\n{PRECESSING}EDOT 1e-14\nH3 2e-6\nSTIGMA 0.8",
    "DDK": f"{KOPEIKIN}{MOTION}KIN 130\nKOM 200",
    "DDK, ecliptic": f"{KOPEIKIN}{ECLIPTIC}KIN 70\nKOM 30",
    "ELL1": f"BINARY ELL1\n{CIRCLE}{DRIFTS}{OVAL}M2 0.3\nSINI 0.99",
    "ELL1, FB": f"BINARY ELL1\n{by_frequency(CIRCLE)}"
    + taylor("FB", range(1, 10), 1e-4, 1.4e8, shift=1),
    "ELL1, and other delays": f"BINARY ELL1\n{CIRCLE}FD1 1e-4\nFD1JUMP -fe R430 1e-2\n"
    "FDJUMPDM -fe R820 1\nJUMP -fe R430 0.1\nGLEP_1 56000\nGLF0_1 1e-4\nNE_SW 10\n"
    f"{window('DMX', '0001', 55500, 56400, 1)}",
    "ELL1H, H3": f"BINARY ELL1H\n{CIRCLE}{DRIFTS}{OVAL}H3 1e-6",
    "ELL1H, H4": f"BINARY ELL1H\n{CIRCLE}H3 1e-6\nH4 8e-7",
    "ELL1H, STIGMA": f"BINARY ELL1H\n{CIRCLE}{OVAL}H3 1e-6\nSTIGMA 0.8",
    "ELL1k": f"BINARY ELL1k\n{CIRCLE}{DRIFTS}OMDOT 5\nLNEDOT 0\nM2 0.3\nSINI 0.9",
}

# By a word that the warning must have.
DOUBTFUL = {
    "VLBIAX": f"{MOTION}VLBIAX 10\nVLBIAY 5\nVLBIAZ 3",
    "NE_SW1": "NE_SW 10\nNE_SW1 1\nSWEPOCH 56500",
    "SWM": "NE_SW 10\nSWM 1\nSWP 2.5",
    "SWXDM": "SWXDM_0001 1e-3\nSWXP_0001 2\nSWXR1_0001 55000\nSWXR2_0001 56000",
    "DM9": taylor("DM", [9], 0.01, 4),
    "DMX": window("DMX", "0001", 55000, 55400, 1e-2) + window("DMX", "0520", 55500, 56400, 1e-2),
    "CM": "CM 20\nTNCHROMIDX 4",
    "CMX": window("CMX", "0001", 55500, 56400, 1),
    "WXSIN": fourier("WX"),
    "DMWXSIN": fourier("DMWX"),
    "CMWXSIN": fourier("CMWX"),
    "PWF0": "PWEP_1 56000\nPWSTART_1 55500\nPWSTOP_1 56500\nPWF0_1 1e-9",
    "CHROMGAUSS": "CHROMGAUSS_EPOCH_1 56000\nCHROMGAUSS_LOGAMP_1 -5\nCHROMGAUSS_CHROMIDX_1 2\n"
    "CHROMGAUSS_SIGN_1 1\nCHROMGAUSS_LOGSIG_1 2",
    "dip this deep": "EXPEP_1 56000\nEXPPH_1 1e-4\nEXPTAU_1 20\nEXPINDEX_1 -2",
    "SIFUNC": f"SIFUNC 0 0\n{POINTS}",
    "FDJUMPLOG": "FD1JUMP -fe R430 1e-4\nFDJUMPLOG N",
    "JUMP TEL": "JUMP TEL coe 1e-4",
    "JUMP NAME": "JUMP NAME 1.ar 1e-4",
    "EDOT": f"BINARY BT\n{KEPLER}EDOT 1e-14",
    "A0, B0, DR, DTH": f"BINARY DD\n{KEPLER}A0 1e-5\nB0 2e-5\nDR 1e-5\nDTH 1e-5",
    "FB0": f"BINARY DD\n{by_frequency(KEPLER)}",
    "K96": f"{KOPEIKIN}{MOTION}KIN 70\nKOM 30\nK96 N",
    "DDGR": f"BINARY DDGR\n{KEPLER}MTOT 2.7\nM2 1.3",
    "BTPiecewise": f"BINARY BT_piecewise\n{KEPLER}T0X_0000 56500.1001\nA1X_0000 2.5001\n"
    "XR1_0000 55000\nXR2_0000 56000",
    "BT2": f"BINARY BT\n{KEPLER}BINARY2 BT\n{OUTER}T0_2 56400\nOM_2 10\nECC_2 0.1",
    "DD2": f"BINARY DD\n{KEPLER}BINARY2 DD\n{OUTER}T0_2 56400\nOM_2 10\nECC_2 0.1",
    "ELL12": f"BINARY ELL1\n{CIRCLE}BINARY2 ELL1\n{OUTER}TASC_2 56400\nEPS1_2 0\nEPS2_2 0",
    "A1DOT2": f"BINARY ELL1\n{CIRCLE}A1DOT2 1e-20",
    "ORBWAVE": f"BINARY ELL1\n{CIRCLE}ORBWAVE_OM 1e-8\nORBWAVE_EPOCH 56500\n"
    "ORBWAVEC0 1e-4\nORBWAVES0 1e-4",
    "LNEDOT": f"BINARY ELL1k\n{CIRCLE}OMDOT 5\nLNEDOT 1e-2",
    "this eccentric": f"BINARY ELL1\n{CIRCLE}".replace("e-5", "e-3"),
    "OMDOT beside PBDOT": f"BINARY DD\n{KEPLER}OMDOT 20\nPBDOT 1e-9",
    "FD in a binary": f"BINARY ELL1\n{CIRCLE}{ECLIPTIC}FD1 1e-3",
    "WAVE in a binary": f"BINARY ELL1\n{CIRCLE}WAVEEPOCH 56000\nWAVE_OM 0.01\nWAVE1 0.1 0.2",
}
