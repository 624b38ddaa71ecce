"""The long-distance crossing probabilities of PPTIS, from the local ones.

van Erp and Bolhuis, J. Comput. Phys. 205, 157 (2005), Eq. 27.
"""

from collections.abc import Sequence

from openmm_rare._statistics.errors import Mean


def long_distance(ups: Sequence[Mean], downs: Sequence[Mean]) -> tuple[Mean, Mean]:
    """Return the chances to get from the first interface to the product before the reactant, and from the last back.

    `ups` is the chance that a path which came from the interface below goes on to the one above, and `downs` likewise.
    """
    forward, backward = ups[0], downs[0]
    for up, down in zip(ups[1:], downs[1:], strict=True):
        settled = up + up.complement() * backward  # it goes on, or it falls all the way back
        forward, backward = up * forward / settled, down * backward / settled
    return forward, backward
