"""Count the results of the trials, for the tables of `entitlements simulate`."""

from dataclasses import dataclass

from entitlements_tools.histories.answer_trial import AnswerResult
from entitlements_tools.histories.purchase_trial import PurchaseResult
from entitlements_tools.histories.trial import RowResult
from entitlements_tools.histories.troubles import TroubledResult

Line = tuple[str, int, int, str]  # a label, a count, the total and a percentage


@dataclass
class Tally:
    histories: int = 0
    deliveries: int = 0
    without_ties: int = 0
    right_at_once_without_ties: int = 0
    right_at_once: int = 0
    right_after_sweep: int = 0
    chains_unbroken: int = 0
    troubled: int = 0
    troubled_right: int = 0
    troubled_named: int = 0
    troubled_chains_unbroken: int = 0
    answers: int = 0
    answers_exact: int = 0
    answers_unknowable: int = 0
    timed: int = 0
    timed_right: int = 0
    purchases: int = 0
    purchases_right: int = 0
    purchases_audited: int = 0

    def add(self, result: RowResult) -> None:
        self.histories += 1
        self.deliveries += result.deliveries
        self.without_ties += not result.has_ties
        self.right_at_once_without_ties += result.right_at_once and not result.has_ties
        self.right_at_once += result.right_at_once
        self.right_after_sweep += result.right_after_sweep
        self.chains_unbroken += result.chain_unbroken

    def add_troubled(self, result: TroubledResult) -> None:
        self.troubled += 1
        self.troubled_right += result.row == "right"
        self.troubled_named += result.row == "named"
        self.troubled_chains_unbroken += result.chain_unbroken

    def add_answer(self, result: AnswerResult) -> None:
        self.answers += 1
        self.answers_exact += result == "exact"
        self.answers_unknowable += result == "unknowable"

    def add_timed(self, is_right: bool) -> None:
        self.timed += 1
        self.timed_right += is_right

    def add_purchases(self, result: PurchaseResult) -> None:
        self.purchases += 1
        self.purchases_right += result.is_right
        self.purchases_audited += result.is_audited

    @property
    def kept_the_promise(self) -> bool:
        return (
            self.right_after_sweep == self.chains_unbroken == self.histories
            and self.right_at_once_without_ties == self.without_ties
            and self.troubled_right + self.troubled_named == self.troubled
            and self.troubled_chains_unbroken == self.troubled
            and self.answers_exact + self.answers_unknowable == self.answers
            and self.timed_right == self.timed
            and self.purchases_right == self.purchases_audited == self.purchases
        )

    def table(self) -> list[Line]:
        without_ties = self.right_at_once_without_ties
        return [
            _line("at once, no two events in one second", without_ties, self.without_ties),
            _line("at once, all histories", self.right_at_once, self.histories),
            _line("after one sweep", self.right_after_sweep, self.histories),
            _line("with an unbroken audit chain", self.chains_unbroken, self.histories),
        ]

    def troubled_table(self) -> list[Line]:
        wrong = self.troubled - self.troubled_right - self.troubled_named
        return [
            _line("right in the end", self.troubled_right, self.troubled),
            _line("on an unknown price, named by a failure", self.troubled_named, self.troubled),
            _line("wrong", wrong, self.troubled),
            _line("with an unbroken audit chain", self.troubled_chains_unbroken, self.troubled),
        ]

    def answer_table(self) -> list[Line]:
        unknowable, of = self.answers_unknowable, self.answers
        return [
            _line("exact at every moment", self.answers_exact, of),
            _line("exact but for a clock whose first event was lost", unknowable, of),
            _line("wrong", of - self.answers_exact - unknowable, of),
            _line("as time passes, each end audited once", self.timed_right, self.timed),
        ]

    def purchase_table(self) -> list[Line]:
        return [
            _line(
                "plans and credits right after a reconcile", self.purchases_right, self.purchases
            ),
            _line("each change audited once", self.purchases_audited, self.purchases),
        ]


def _line(what: str, count: int, of: int) -> Line:
    return what, count, of, f"{count / of:.1%}" if of else ""
