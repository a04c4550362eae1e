"""Runs aiosmtpd on loopback, and appends each mail to mails.jsonl as a mail program would show it.

The arguments are the port and `none`, `starttls` or `tls`. With TLS, the server needs the login ada and hunter2.
It refuses the recipient nobody@example.org. If the file `reply` exists, it answers one mail with that text.
"""

import email
import email.policy
import json
import signal
import ssl
import sys
from pathlib import Path

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import SMTP, AuthResult, Envelope, LoginPassword, Session


class Recorder:
    async def handle_RCPT(
        self, _server: SMTP, _session: Session, envelope: Envelope, address: str, _options: list[str]
    ) -> str:
        if address == "nobody@example.org":
            return "550 no such user"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, _server: SMTP, session: Session, envelope: Envelope) -> str:
        reply = Path("reply")
        if reply.exists():
            text = reply.read_text()
            reply.unlink()
            return text
        mail = email.message_from_bytes(envelope.content, policy=email.policy.default)
        record = {
            "recipients": envelope.rcpt_tos,
            "headers": {name: str(value) for name, value in mail.items()},
            "body": mail.get_content().replace("\r\n", "\n"),
            "logged_in": bool(session.authenticated),
        }
        with Path("mails.jsonl").open("a") as mails:
            mails.write(json.dumps(record) + "\n")
        return "250 OK"


def check_login(
    _server: SMTP, _session: Session, _envelope: Envelope, _mechanism: str, login: LoginPassword
) -> AuthResult:
    return AuthResult(success=(login.login, login.password) == (b"ada", b"hunter2"), handled=False)


def main() -> None:
    port, mode = sys.argv[1:]
    options = {}
    if mode != "none":
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain("cert.pem", "key.pem")
        options = {"authenticator": check_login, "auth_required": True}
        if mode == "tls":
            options |= {"ssl_context": context, "auth_require_tls": False}
        else:
            options |= {"tls_context": context, "require_starttls": True}
    Controller(
        Recorder(), hostname="127.0.0.1", port=int(port), server_hostname="localhost", ready_timeout=60, **options
    ).start()
    signal.pause()


main()
