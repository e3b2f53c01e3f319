"""Decodes MQTT messages to samples, presence and boards, using native topics, dialects and users' mappings."""

from service.parsing.messages.decoder import MessageDecoder
from service.parsing.messages.dialects import DIALECTS
from service.parsing.messages.limits import PayloadLimits
from service.parsing.messages.mapping import TopicMapping

__all__ = ["DIALECTS", "MessageDecoder", "PayloadLimits", "TopicMapping"]
