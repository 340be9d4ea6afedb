"""One damaged copy as a party to a reliability exchange, at a radio or at the aggregator itself."""

from ssicd.aggregate import search
from ssicd.aggregate.copy import Copy
from ssicd.aggregate.decoders import summon
from ssicd.aggregate.pilots import certain_prior, settle_seed
from ssicd.backhaul.exchange import Ask, Party
from ssicd.backhaul.messages import Answer, Consult, Mended
from ssicd.fec import llr
from ssicd.vc.frame import is_intact
from ssicd.vc.header import Header, HeaderEncoder


class Holder:
    def __init__(self, copy: Copy, header: Header) -> None:
        self._copy = copy
        self._header = header
        self._party: Party | None = None

    def consult(self, message: Consult) -> Answer | Mended:
        """It has no key, so the CRC must tell it when the frame is mended."""
        number, length, question = message.number, message.length, message.question
        if self._party is None and length <= self._copy.end - self._copy.start:
            header = HeaderEncoder(self._header.flow).encode(self._header.vcs)
            settle_seed(self._copy, header)
            known = certain_prior(header, length)
            self._party = Party(summon([self._copy], known, {}, {})[0].extrinsic, known, number)
        if self._party is None or len(self._party.posterior) != 8 * length:
            return Mended(number, b"")
        advice = self._party.answer(question)
        if is_intact(frame := llr.decide(self._party.posterior)):
            return Mended(number, frame)
        if question.ask is Ask.NOTHING:
            return Mended(number, next(search.candidates(self._party.posterior), b""))
        return Answer(number, length, question.hard, advice)
