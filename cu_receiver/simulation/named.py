"""The scenes that have names: the paper's settings, then what a real antenna adds to them."""

from dataclasses import replace

from cu_receiver.simulation.scene import (
    Dropout,
    DropoutKind,
    ExtraJammer,
    Jammer,
    Ray,
    Scene,
    Underrun,
)
from cu_receiver.waveform import Modulation, Waveform

_PAPER = Scene()
_FIELD = Scene(seconds=2.0, snr_db=30.0, rayleigh=False, cold_start=True, hint_error_hz=10.0)
_LONG = replace(_FIELD, seconds=4.0)
_RADIO = replace(
    _FIELD,
    pulse="sinc",
    carrier_error_hz=12e3,
    uav_clock_ppm=20.0,
    jammer_clock_ppm=-15.0,
    phase_noise_deg=2.0,
    image_db=-35.0,
    dc_db=-25.0,
    adc_bits=12,
)
_COINCIDING = (
    Ray(gain=1.0, doppler_hz=400.0, delay_samples=0.3),
    Ray(gain=0.5j, doppler_hz=400.0, delay_samples=2.4),
)
# These two meet at 2 s, and the first meets the jammer's line of sight at 3 s.
_CROSSING_UAV = (
    Ray(gain=1.0, doppler_hz=100.0, delay_samples=0.3, drift_hz_per_s=100.0),
    Ray(gain=0.5j, doppler_hz=500.0, delay_samples=2.4, drift_hz_per_s=-100.0),
)
_CROSSING_JAMMER = (
    Ray(gain=0.6 + 0.8j, doppler_hz=640.0, delay_samples=1.1, drift_hz_per_s=-80.0),
    Ray(gain=-0.4, doppler_hz=-1200.0, delay_samples=1.9),
)
_ISM_HZ = 2.4e9
_OUTDOORS = replace(
    _FIELD,
    seconds=1.0,
    pulse="sinc",
    sjr_db=-20.0,
    jammer_own_timing=True,
    jammer_clearance_hz=40.0,  # four times the hint's error, so that the hint names one emitter
)
_SCATTER = replace(_OUTDOORS, uav_paths=1, uav_rice_db=10.0, jammer_paths=1, jammer_rice_db=6.0)
# Two transmitters of the ADALM-Pluto's class, each with one path, heard at four times their rate.
_BENCH = replace(
    _OUTDOORS,
    carrier_hz=_ISM_HZ,
    source_rate_hz=2.5e6,
    uav_paths=1,
    uav_speed_m_s=0.0,
    uav_crystal_ppm=20.0,
    uav_image_db=-45.0,
    uav_leak_db=-40.0,
    uav_phase_noise_deg=0.5,
    uav_backoff_db=12.0,
    jammer_paths=1,
    jammer_speed_m_s=0.0,
    jammer_crystal_ppm=20.0,
    jammer_image_db=-45.0,
    jammer_leak_db=-40.0,
    jammer_phase_noise_deg=0.5,
    jammer_backoff_db=12.0,
)
# Jammers that do not copy the waveform, 20 dB above the UAV.
_JAMMED = replace(_OUTDOORS, carrier_hz=_ISM_HZ)
_TWO_ANTENNAS = replace(_JAMMED, antennas=2)
_BARRAGE = replace(_TWO_ANTENNAS, jammer=Jammer.BARRAGE, jammer_speed_m_s=0.0, source_rate_hz=2.5e6)
# Sender and jammer are parked, so the receiver's own flight gives every path its Doppler.
_UPLOAD_SPEED_M_S = 10.0
_UPLOAD_DRIFT_HZ_PER_S = 90.0  # speed^2 / (wavelength * distance), abeam of a sensor 100 m away
# Neither is a whole number of blocks, so the block timing changes too.
_UNDERRUN_S = 1237 / _FIELD.rate_hz
_SHORT_JUMP_S = 1007 / _FIELD.rate_hz


def _dropouts(*kinds: DropoutKind) -> Scene:
    losses = (Dropout(kind, 1.0 + index, 0.02) for index, kind in enumerate(kinds))
    return replace(_FIELD, seconds=3.0, dropouts=tuple(losses))


SCENES: dict[str, Scene] = {
    "paper-fast-3": _PAPER,
    "paper-fast0": replace(_PAPER, sjr_db=0.0),
    "paper-fast+3": replace(_PAPER, sjr_db=3.0),
    "paper-slow-3": replace(_PAPER, jammer_speed_m_s=5.0),
    "paper-slow0": replace(_PAPER, jammer_speed_m_s=5.0, sjr_db=0.0),
    "paper-slow+3": replace(_PAPER, jammer_speed_m_s=5.0, sjr_db=3.0),
    "download": replace(_PAPER, seconds=80.0),
    "no-jammer": replace(_PAPER, jammer=Jammer.NONE),
    "empty": replace(_FIELD, jammer=Jammer.NONE, uav_on=()),
    "cold-start": _FIELD,
    "come-and-go": replace(_LONG, uav_on=((0.5, 1.8), (2.6, 4.0))),
    "weak-jammer": replace(_FIELD, sjr_db=15.0),
    "strong-20": replace(_FIELD, sjr_db=-20.0),
    "strong-30": replace(_FIELD, sjr_db=-30.0),
    "parked-jammer": replace(_FIELD, jammer_speed_m_s=0.0),
    "async": replace(_FIELD, jammer_own_timing=True),
    "bursts": replace(_LONG, jammer_bursts=True),
    "tone": replace(_FIELD, jammer=Jammer.TONE, sjr_db=-10.0),
    "noise": replace(_FIELD, jammer=Jammer.NOISE, sjr_db=13.0),
    "rich": replace(_FIELD, uav_paths=3, jammer_paths=4),
    "six-paths": replace(_FIELD, uav_paths=6, jammer_paths=6),
    "fading": replace(_LONG, uav_paths=3, jammer_paths=3, fading=True),
    "coinciding": replace(_FIELD, uav_paths=_COINCIDING),
    "crossing": replace(_LONG, uav_paths=_CROSSING_UAV, jammer_paths=_CROSSING_JAMMER),
    "manoeuvre": replace(_LONG, drift_hz_per_s=100.0),
    "wide": replace(_FIELD, waveform=Waveform(subcarriers=64, prefix=16)),
    "band-limited": replace(_FIELD, pulse="sinc"),
    "radio": _RADIO,
    "clocks": replace(_LONG, pulse="sinc", uav_clock_ppm=50.0, jammer_clock_ppm=-50.0),
    "clipping": replace(_FIELD, clip_db=6.0, adc_bits=12),
    "gain-step": replace(_FIELD, gain_step_db=-10.0, gain_step_s=1.0),
    "oversampled": replace(
        _FIELD, pulse="sinc", source_rate_hz=2.4e6, offset_hz=500e3, carrier_error_hz=120e3
    ),
    "gaps": _dropouts(DropoutKind.GAP, DropoutKind.UNKNOWN_GAP),
    "bad-samples": _dropouts(DropoutKind.NAN, DropoutKind.ZEROS),
    "everything": replace(
        _RADIO, seconds=4.0, sjr_db=-10.0, jammer_own_timing=True, drift_hz_per_s=100.0
    ),
    "agc": replace(_FIELD, sjr_db=-10.0, agc_step_db=6.0),
    "underruns": replace(
        _FIELD,
        sjr_db=-10.0,
        uav_underruns=tuple(Underrun(tenths / 10, _UNDERRUN_S) for tenths in range(1, 20)),
    ),
    "jump": replace(
        _FIELD, sjr_db=-30.0, dropouts=(Dropout(DropoutKind.JUMP, 1.0, _SHORT_JUMP_S),)
    ),
    "scatter-alone": replace(_SCATTER, jammer=Jammer.NONE),
    "scatter": replace(_SCATTER, sjr_db=-10.0),
    "scatter-2.4": replace(_SCATTER, carrier_hz=_ISM_HZ),
    "hard-driven": replace(_OUTDOORS, jammer_backoff_db=6.0),
    "cheap-jammer": replace(
        _OUTDOORS,
        sjr_db=-25.0,
        jammer_image_db=-25.0,
        jammer_leak_db=-25.0,
        jammer_phase_noise_deg=1.0,
    ),
    "faint": replace(_OUTDOORS, jammer=Jammer.NONE, uav_paths=1, snr_db=2.0),
    "bench": _BENCH,
    "flight": replace(
        _BENCH,
        sjr_db=-15.0,
        uav_speed_m_s=10.0,
        uav_rice_db=10.0,
        jammer_speed_m_s=20.0,
        jammer_rice_db=6.0,
        jammer_backoff_db=8.0,
    ),
    "qpsk-jammer": replace(_OUTDOORS, jammer_modulation=Modulation.QPSK),
    "4pam-jammer": replace(_OUTDOORS, jammer_modulation=Modulation.PAM4),
    "16qam-jammer": replace(
        _OUTDOORS,
        sjr_db=-25.0,
        jammer_modulation=Modulation.QAM16,
        jammer_paths=1,
        jammer_rice_db=15.0,
    ),
    "two-jammers": replace(_OUTDOORS, extra_jammers=(ExtraJammer(sjr_db=-10.0),)),
    "qpsk-link": replace(
        _OUTDOORS, waveform=Waveform(modulation=Modulation.QPSK), jammer_modulation=Modulation.QPSK
    ),
    "4pam-link": replace(_OUTDOORS, waveform=Waveform(modulation=Modulation.PAM4)),
    "upload": replace(
        _OUTDOORS,
        sjr_db=-10.0,
        uav_speed_m_s=_UPLOAD_SPEED_M_S,
        jammer_speed_m_s=_UPLOAD_SPEED_M_S,
        drift_hz_per_s=_UPLOAD_DRIFT_HZ_PER_S,
    ),
    "sweep": replace(_JAMMED, jammer=Jammer.SWEEP),
    "hopper": replace(_JAMMED, jammer=Jammer.HOPPER),
    "fm": replace(_JAMMED, jammer=Jammer.FM),
    "fsk": replace(_JAMMED, jammer=Jammer.FSK),
    "pulsed": replace(_JAMMED, jammer=Jammer.PULSED),
    "narrowband": replace(_JAMMED, jammer=Jammer.NARROWBAND),
    "repeater": replace(_JAMMED, jammer=Jammer.REPEATER),
    "sweep-and-ofdm": replace(
        _JAMMED, jammer=Jammer.SWEEP, extra_jammers=(ExtraJammer(sjr_db=-10.0),)
    ),
    "hopeless": replace(_JAMMED, jammer=Jammer.BARRAGE),
    "barrage": _BARRAGE,
    "barrage-walking": replace(_BARRAGE, jammer_speed_m_s=1.5, jammer_turn_deg_per_s=5.0),
    "unequal-antennas": replace(_BARRAGE, second_gain_db=-8.0, second_phase_deg=70.0),
    "two-antennas-alone": replace(_TWO_ANTENNAS, jammer=Jammer.NONE, uav_paths=1, snr_db=-1.5),
    "dead-antenna": replace(_TWO_ANTENNAS, dead_antenna=0),
}
