"""Carry a video's sound tracks to a result that plays on the same clock."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import av

PLAIN = ("aac", "mp3", "ac3", "eac3", "alac")  # what MP4 players know


class Sound:
    """Packets are copied if the container takes their codec, and otherwise encoded anew."""

    def __init__(self, source: Any, target: Any, start: float, end: float) -> None:
        self.target, self.start, self.end = target, start, end
        self.streams: dict[int, tuple[Any, bool]] = {}
        kind = target.format.name
        for old in source.streams.audio:
            name = old.codec_context.codec.canonical_name
            pcm = name in ("pcm_s16le", "pcm_s24le", "pcm_u8")
            copied = {"mp4": name in PLAIN, "avi": pcm or name == "mp3"}.get(
                kind, pcm or name in PLAIN or kind == "matroska"
            )
            if copied := copied and name in target.supported_codecs:
                new = target.add_stream_from_template(old)
            else:
                codec = "pcm_s16le" if kind == "avi" else "aac"
                rates = av.Codec(codec, "w").audio_rates or [old.rate]
                new = target.add_stream(codec, min(rates, key=lambda rate: abs(rate - old.rate)))
                new.layout = {1: "mono", 2: "stereo"}.get(old.layout.nb_channels, old.layout.name)
            self.streams[old.index] = new, copied
        self.packets = self._packets(source)

    def _packets(self, source: Any) -> Iterator[Any]:
        for packet in source.demux(*source.streams.audio):
            new, copied = self.streams[packet.stream.index]
            if packet.pts is None or not -0.1 <= packet.pts * packet.time_base - self.start <= self.end:
                continue
            shift = round(Fraction(self.start) / packet.time_base)
            if copied:
                packet.pts, packet.dts, packet.stream = (
                    packet.pts - shift,
                    (packet.dts or packet.pts) - shift,
                    new,
                )
                yield packet
                continue
            for frame in packet.decode():
                frame.pts = None if frame.pts is None else frame.pts - shift
                yield from new.encode(frame)
        for new, copied in self.streams.values():
            yield from () if copied else new.encode()

    def write_until(self, seconds: float) -> None:
        for packet in self.packets:
            beyond = packet.pts is not None and packet.pts * packet.time_base >= seconds
            self.target.mux(packet)
            if beyond:
                return
