"""The rules of RFC 7143 that a capture can show to be broken."""

from enum import Enum


class Rule(Enum):
    """Each rule has its login key, its section of the RFC, and a phrase for breaking it.

    In that phrase, {seen} is what was sent, and {allowed} is the value that the login gave the key.
    """

    def __init__(self, key: str, section: str, phrase: str) -> None:
        self.key, self.section, self.phrase = key, section, phrase

    # fmt: off
    SEGMENT_LENGTH = "MaxRecvDataSegmentLength", "13.12", "sent a PDU with {seen} bytes of data, but its peer had declared MaxRecvDataSegmentLength={allowed}"
    FIRST_BURST = "FirstBurstLength", "13.14", "sent {seen} bytes for a command without an R2T, but FirstBurstLength={allowed}"
    MAX_BURST = "MaxBurstLength", "13.13", "sent or asked for {seen} bytes in one sequence, but MaxBurstLength={allowed}"
    IMMEDIATE_DATA = "ImmediateData", "13.11", "sent {seen} bytes of immediate data, but ImmediateData=No"
    INITIAL_R2T = "InitialR2T", "13.10", "sent a Data-Out of {seen} bytes without an R2T, but InitialR2T=Yes"
    OUTSTANDING_R2T = "MaxOutstandingR2T", "13.17", "had {seen} R2Ts outstanding for one command, but MaxOutstandingR2T={allowed}"
    DATA_SN = "DataSN", "11.7.5", "sent DataSN {seen} where DataSN {allowed} was due"
    EXP_STAT_SN = "ExpStatSN", "4.2.2.2", "left its ExpStatSN at {allowed} while {seen} more statuses came"
    REPEATED_KEY = "", "6.3", "sent the key {seen} twice in one login"
    PORTAL_GROUP_TAG = "TargetPortalGroupTag", "13.9", "left TargetPortalGroupTag out of its first Login Response"
    # fmt: on


LOGIN_RULES = (Rule.REPEATED_KEY, Rule.PORTAL_GROUP_TAG)
