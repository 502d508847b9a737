"""What is known of one audio stream of a file."""

from dataclasses import dataclass, field

from .broadcast import TimeOfDay


@dataclass
class Header:
    """It is filled in as the file is read.

    Attributes:
        warnings: What was amiss with the stream, though its audio could be read.
        bit_rate: Of lossy coding, for each channel.
        is_seekable: Whether `open_sound` serves, or else only `blocks`.
        names: What the file calls its channels, where it does.
        sound_start: The seconds of silence that were put first, to keep the file's time.
        picture_start: The second at which the file's video begins, if it has any.
    """

    sample_rate: int = 0
    n_channels: int = 0
    n_samples: int = 0
    warnings: tuple[str, ...] = ()
    bit_rate: float | None = None
    is_seekable: bool = False
    names: dict[int, str] = field(default_factory=dict)
    time_of_day: TimeOfDay | None = None
    sound_start: float = 0.0
    picture_start: float | None = None

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings += (warning,)
