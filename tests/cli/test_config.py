import re
from pathlib import Path

import click
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cu_receiver.cli import run
from cu_receiver.cli.options import with_config
from cu_receiver.config import OPTIONS, Config, kinds, load_config, radio_settings
from cu_receiver.config import receiver_settings as settings_for
from cu_receiver.errors import InputError
from cu_receiver.outputs.endpoints import parse_endpoint
from cu_receiver.sources.recording import Recording

DOCS = (Path(__file__).parents[2] / "docs" / "configuration.md").read_text()
EXAMPLE = re.search(r"```toml\n(.*?)```", DOCS, re.DOTALL)[1]
TOML_VALUES = st.one_of(
    st.sampled_from(["true", "nan", "-inf", "1979-05-27", "[]", "[[1]]", "{a = 1}", '"\\u0000"']),
    st.integers().map(str),
    st.floats().map(str),
    st.text("0123456789.,:-+*[]ekM tcp/~\x7f²٣").map("'{}'".format),
)


@pytest.fixture
def load(tmp_path):
    def written(text, encoding="utf-8", **flags):
        (tmp_path / "ground.toml").write_bytes(text.encode(encoding))
        return load_config(tmp_path / "ground.toml", **flags)

    return written


def from_flags(*arguments):
    command = click.command()(
        with_config(*(o.key for o in OPTIONS.values()))(lambda config: config)
    )
    return command.main([str(each) for each in arguments], standalone_mode=False)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_documented_example_as_editors_save_it(load, tmp_path, encoding):
    config = load(EXAMPLE.replace("\n", "\r\n"), encoding)
    radio = radio_settings(config)
    assert (radio.frequency_hz, radio.rate_hz, radio.gain_db) == (2.4e9, 2.5e6, 40)
    assert config.source == "pluto:ip:192.168.2.1"
    assert config.files_dir == tmp_path / "files"
    assert config.metrics == ("127.0.0.1", 9464)


def test_a_legacy_code_page_is_harmless_in_a_comment_and_refused_in_a_value(load):
    assert load("# 天线\n[radio]\ngain_db = 3", "gbk").gain_db == 3
    assert load("[link]\nfiles_dir = '天线'", "utf-16").files_dir.name == "天线"
    with pytest.raises(InputError, match="save it as UTF-8"):
        load("[link]\nfiles_dir = '天线'", "gbk")


def test_flags_override_the_file_even_with_zero_or_off(load):
    file = load("[daemon]\nfast = true\n[receiver]\noffset_hz = 5\nlos_doppler_hz = 7").file
    config = from_flags("--config", file, "--no-fast", "--offset", "0", "--unused", "0,-2..-1")
    assert (config.fast, config.offset_hz, config.los_doppler_hz) == (False, 0, 7)
    assert config.waveform.unused == (0, 14, 15)
    assert from_flags() == Config()


def test_channels_are_one_number_or_two_however_they_are_written(load):
    for text in ["[0, 1]", '"0,1"', '"1, 0"']:
        assert radio_settings(load(f"[source]\nchannels = {text}")).channels == (0, 1)
    assert load("[source]\nchannels = 1").channels == from_flags("--channels", 1).channels == (1,)
    assert radio_settings(Config()).channels == (0,)
    for text in ["[]", "[0, 0]", "[0, 1, 2]", "-1", "true", '"both"']:
        with pytest.raises(InputError, match="expected one channel or two"):
            load(f"[source]\nchannels = {text}")


def test_run_has_every_flag_and_the_docs_have_every_key():
    flags = {flag for parameter in run.command.params for flag in parameter.opts}
    for option in OPTIONS.values():
        assert (option.flag or "source") in flags
        assert f"| `{option.key}` | {f'`{option.flag}`' if option.flag else 'the'}" in DOCS


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[radio]\ngain = 3", "unknown key 'radio.gain'; did you mean 'gain_db' in [radio]?"),
        ("[reciever]\ndetector = 'sic'", "'detector' in [receiver]"),
        ("los-doppler = 3", "'los_doppler_hz' in [receiver]"),
        ("[radio]\nfrequency_hz = 3", "'frequency_hz' in [source]"),
        ("source = 'a.cf32'", "'name' in [source]"),
        ("[curve]\nkeyfile = 'a'", "'key_file' in [curve]"),
        ("[daemon]\nversion = 1", "above the first section"),
        ("version = 2", "reads config version 1, not 2"),
        ("[daemon]\nfast = 'no'", "daemon.fast: expected true or false"),
        ("[source]\nsample_rate_hz = 625k", "line 2"),
        ("version =\xa01", r"'version =\xa01'"),
        ("[source]\nsample_rate_hz = '2,5M'", "no comma"),
        ("[receiver]\noffset_hz = nan", "receiver.offset_hz: expected a number"),
        ("[waveform]\nsubcarriers = 12", "power of two"),
        ("[waveform]\nunused = '0..999999999'", "rising ranges"),
        ("[curve]\nkey_file = 'a'", "needs both"),
        pytest.param("a = " + "[" * 5000, "nested too deeply", id="deep"),
        pytest.param("#" * 70_000, "larger than", id="large"),
    ],
)
def test_a_mistake_is_named(load, text, words):
    with pytest.raises(InputError, match=re.escape(words)):
        load(text)


@settings(
    derandomize=True, deadline=None, max_examples=500,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)  # fmt: skip
@given(name=st.sampled_from(list(OPTIONS)), value=TOML_VALUES)
def test_any_value_is_refused_in_one_line_or_is_what_its_flag_gives(load, name, value):
    option = OPTIONS[name]
    try:
        config, refusal = load(f"{option.key} = {value}"), ""
    except InputError as error:
        config, refusal = None, str(error)
    assert refusal.isprintable()
    is_text = option.kind in (kinds.FILE, kinds.FOLDER, kinds.TEXT, kinds.SWITCH, kinds.COMMAND)
    if config and not is_text and not value.startswith("["):
        assert getattr(from_flags(option.flag, value.strip("'")), name) == getattr(config, name)


@pytest.mark.parametrize(
    ("typed", "endpoint"),
    [
        ("5555", "tcp://127.0.0.1:5555"),
        ("tcp://:5555", "tcp://127.0.0.1:5555"),
        ("localhost:*", "tcp://127.0.0.1:0"),
        ("tcp://[::1]:7", "tcp://[::1]:7"),
        ("ipc://control", "ipc://control"),
    ],
)
def test_a_local_control_endpoint_needs_no_keys(typed, endpoint):
    assert from_flags("--control", typed).control == endpoint


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "192.0.2.1", "eth0", "127.0.0.1.invalid"])
def test_control_beyond_loopback_needs_curve(host):
    """A `Config` opens no socket, so nothing here is ever bound."""
    endpoint = parse_endpoint(f"tcp://{host}:5557")
    curve = {"curve_key_file": Path("key"), "curve_clients_dir": Path("clients")}
    with pytest.raises(InputError, match="--curve-key"):
        Config(control=endpoint)
    assert Config(control=endpoint, **curve).control == endpoint
    with pytest.raises(InputError, match="cannot use CURVE"):
        Config(publish_bytes=endpoint, **curve)


def test_a_command_is_split_into_words_and_found_beside_the_config(load, tmp_path):
    assert from_flags("--on-file", "notify -t 'a b' $HOME").on_file == (
        "notify",
        "-t",
        "a b",
        "$HOME",
    )
    assert load("daemon.on_file = ['./my hook', 'a/b']").on_file == (f"{tmp_path}/my hook", "a/b")


def test_the_modulation_and_the_estimator_reach_the_receiver(tmp_path):
    (tmp_path / "a.cf32").write_bytes(bytes(800))
    config = from_flags("--modulation", "4PAM", "--estimator", "cccm", "--cccm-window", "0.5")
    with Recording(str(tmp_path / "a.cf32"), rate_hz=625e3) as source:
        chosen = settings_for(config, source)
    assert (chosen.waveform.modulation, chosen.estimator, chosen.cccm_window_s) == (
        "4pam",
        "cccm",
        0.5,
    )


def test_a_files_folder_implies_frames_unless_they_are_turned_off(tmp_path):
    (tmp_path / "a.cf32").write_bytes(bytes(800))
    with Recording(str(tmp_path / "a.cf32"), rate_hz=625e3) as source:
        assert settings_for(from_flags("--files-dir", "in"), source).framed
        assert not settings_for(from_flags("--files-dir", "in", "--no-framed"), source).framed
