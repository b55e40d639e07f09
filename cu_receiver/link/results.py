"""What goes into the link layer and what comes out."""

from dataclasses import dataclass, replace
from pathlib import Path

from cu_receiver.support.arrays import Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class SoftBlocks:
    """One emitter's blocks in one hop, of unknown rotation. Erased blocks are rows of zeros."""

    emitter_id: int
    first_block: int
    """The emitter's own count. A jump in it means that blocks were missed."""
    sample: int
    soft: Floats
    """Log-likelihood ratios, shaped (blocks, bits_per_block)."""


@dataclass(frozen=True, kw_only=True)
class Frame:
    """A frame that passed every check."""

    sample: int
    sequence: int
    code_rate: str
    corrected_bits: int
    authenticated: bool
    payload: bytes


@dataclass(frozen=True, kw_only=True)
class FileStatus:
    """A file that has arrived whole, or one that is still incomplete."""

    name: str
    size_bytes: int
    sha256: str
    """Empty if it has not been heard yet. The name is then the transfer's id."""
    complete: bool
    missing_bytes: int
    """How much more must be heard. Any frames of the file that are new will do."""
    path: Path | None
    transfer_id: str = ""
    """The same in every status of one file, even before its name and hash have been heard."""

    @property
    def fraction_done(self) -> float:
        """From 0 to 1."""
        return 1 - self.missing_bytes / self.size_bytes if self.missing_bytes else 1.0


@dataclass(frozen=True, kw_only=True)
class LinkTotals:
    """Counts since the start."""

    frames: int = 0
    frames_lost: int = 0
    """Gaps in the UAV's sequence numbers."""
    frames_rejected: int = 0
    """Frames with a good CRC that were forged, replayed or of an unknown version."""
    corrected_bits: int = 0
    payload_bytes: int = 0
    files: int = 0
    frames_repeated: int = 0
    """Those of the rejected that were heard before: a repeater's, a replay, or a looped burst."""


@dataclass(frozen=True, kw_only=True)
class LinkReport:
    frames: tuple[Frame, ...] = ()
    files: tuple[FileStatus, ...] = ()
    totals: LinkTotals = LinkTotals()
    uav_id: int | None = None
    """The emitter that the frames have shown to be the UAV."""
    inverted: bool = False
    """Whether that emitter's symbols have the wrong sign: `quarter_turns` is 2."""
    impostor_ids: frozenset[int] = frozenset()
    """Emitters whose frames are well formed, but forged or replayed."""
    problems: tuple[str, ...] = ()
    """Troubles that do not stop reception, such as a full disk."""
    progress: tuple[FileStatus, ...] = ()
    """The files that are still arriving and were heard in this run, the latest heard first."""
    quarter_turns: int = 0
    """The UAV's symbols were detected times 1j to this power: 0 or 2, and 1 or 3 if circular.

    `Report.bits` has been turned back already.
    """
    repeater_ids: frozenset[int] = frozenset()
    """Emitters that send another's frames again, up to 0.2 s late."""

    def followed_by(self, later: "LinkReport") -> "LinkReport":
        """Both reports as one."""
        return replace(
            later,
            frames=self.frames + later.frames,
            files=self.files + later.files,
            problems=self.problems + later.problems,
        )
