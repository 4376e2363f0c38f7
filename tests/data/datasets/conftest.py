import socket

import pytest


@pytest.fixture(autouse=True)
def no_network_or_prompt(monkeypatch):
    def refuse(*arguments, **options):
        pytest.fail("A reader used the network or asked on stdin.")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setattr("builtins.input", refuse)
