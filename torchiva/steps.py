"""The steps of a :class:`~torchiva.Pipeline`, and the types that pass between them."""

from .frontend.reverb import Dereverberation, Postfilter
from .frontend.treble import Treble
from .io.signal import Signal
from .recording.check import SpeechCheck
from .recording.following import Follower
from .recording.gates import Gate
from .recording.prepare.aligner import Aligner
from .recording.prepare.channels import ChannelCheck, ChannelHealth
from .recording.prepare.clocks import Clock
from .recording.prepare.echo_canceller import EchoCanceller
from .recording.prepare.tones import ToneFinder
from .recording.segments import Segmenter
from .recording.stitching import Stitcher
from .recording.talkers.diarization import Diarizer

__all__ = [
    "Aligner", "ChannelCheck", "ChannelHealth", "Clock", "Dereverberation", "Diarizer",
    "EchoCanceller", "Follower", "Gate", "Postfilter", "Segmenter", "Signal", "SpeechCheck",
    "Stitcher", "ToneFinder", "Treble",
]  # fmt: skip
