"""One damaged copy as a party to a reliability exchange, at a radio or at the aggregator itself."""

from ssicd.aggregate import search
from ssicd.aggregate.copy import Copy
from ssicd.aggregate.decoders import make_decoders
from ssicd.aggregate.pilots import certain_prior, settle_seed
from ssicd.backhaul.exchange import Ask, ExchangeDecoder
from ssicd.backhaul.messages import Answer, Consult, Decoded
from ssicd.fec import llr
from ssicd.vc.frame import is_intact
from ssicd.vc.header import Header, HeaderEncoder


class ExchangeParty:
    """Answers the questions of a reliability exchange for one damaged copy."""

    def __init__(self, copy: Copy, header: Header) -> None:
        self._copy = copy
        self._header = header
        self._decoder: ExchangeDecoder | None = None

    def consult(self, message: Consult) -> Answer | Decoded:
        """Answer a question, or return the frame if it now decodes.

        A radio has no key to check the tag with, so the CRC decides that. After the last question, it also
        tries the CRC search.
        """
        number, length, question = message.number, message.length, message.question
        if self._decoder is None and length <= self._copy.end - self._copy.start:
            header = HeaderEncoder(self._header.flow).encode(self._header.vcs)
            settle_seed(self._copy, header)
            known = certain_prior(header, length)
            self._decoder = ExchangeDecoder(
                make_decoders([self._copy], known, {}, {})[0].extrinsic, known, number
            )
        if self._decoder is None or len(self._decoder.posterior) != 8 * length:
            return Decoded(number, b"")
        advice = self._decoder.answer(question)
        if is_intact(frame := llr.decide(self._decoder.posterior)):
            return Decoded(number, frame)
        if question.ask is Ask.NOTHING:
            return Decoded(number, next(search.candidates(self._decoder.posterior), b""))
        return Answer(number, length, question.hard, advice)
