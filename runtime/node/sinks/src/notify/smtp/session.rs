//! Hands one mail to an SMTP server, and tells an outage from a refusal by the reply and by the command that got it.

use std::time::Duration;

use ccrt_network::{HostPort, Secret};
use lettre::address::Envelope;
use lettre::transport::smtp::Error as SmtpError;
use lettre::transport::smtp::authentication::{Credentials, Mechanism};
use lettre::transport::smtp::client::{SmtpConnection, TlsParameters};
use lettre::transport::smtp::commands::{Data, Mail, Rcpt};
use lettre::transport::smtp::extension::ClientId;

use crate::transport::TransportError;

/// The reply by which a server says that a mail is too large.
const TOO_LARGE_CODE: u16 = 552;

/// The way in which a connection is encrypted.
pub(super) enum SmtpEncryption {
    None,
    StartTls(TlsParameters),
    Tls(TlsParameters),
}

/// An SMTP server, with all that is needed to use it.
pub(super) struct SmtpServer {
    pub(super) address: HostPort,
    pub(super) encryption: SmtpEncryption,
    pub(super) login: Option<(String, Secret)>,
    pub(super) hello_name: ClientId,
    /// The time limit for connecting, and for each read and write.
    pub(super) timeout: Duration,
}

impl SmtpServer {
    /// Sends a mail over a new connection. The result says why any of the recipients didn't get it.
    pub(super) fn send(&self, envelope: &Envelope, mail: &[u8]) -> Result<Option<String>, TransportError> {
        let mut connection = self.connect()?;
        let result = transfer(&mut connection, envelope, mail);
        // The mail's fate is known by now, so the farewell isn't worth a long wait.
        let _ = connection.set_timeout(Some(Duration::from_secs(1)));
        connection.abort();
        result
    }

    fn connect(&self) -> Result<SmtpConnection, TransportError> {
        let address = (self.address.host.as_str(), self.address.port);
        let tls = if let SmtpEncryption::Tls(tls) = &self.encryption { Some(tls) } else { None };
        let mut connection =
            SmtpConnection::connect(address, Some(self.timeout), &self.hello_name, tls, None).map_err(outage)?;

        if let SmtpEncryption::StartTls(tls) = &self.encryption {
            if !connection.can_starttls() {
                return Err(TransportError::outage(r#"the server offers no STARTTLS; "tls": "none" sends without it"#));
            }
            connection.starttls(tls, &self.hello_name).map_err(outage)?;
        }
        if let Some((user, password)) = &self.login {
            let credentials = Credentials::new(user.clone(), password.reveal());
            connection.auth(&[Mechanism::Plain, Mechanism::Login], &credentials).map_err(outage)?;
        }
        Ok(connection)
    }
}

/// Only a permanent refusal of the content blames the mail. One of the sender or of all recipients, such as "relaying
/// denied", would meet every mail, so the mail waits until that is mended.
fn transfer(
    connection: &mut SmtpConnection,
    envelope: &Envelope,
    mail: &[u8],
) -> Result<Option<String>, TransportError> {
    connection.command(Mail::new(envelope.from().cloned(), Vec::new())).map_err(outage)?;
    let mut refusals = Vec::new();
    for recipient in envelope.to() {
        match connection.command(Rcpt::new(recipient.clone(), Vec::new())) {
            Ok(_) => {}
            Err(error) if error.is_permanent() => {
                refusals.push(format!("{recipient} is refused: {}", describe(&error)))
            }
            Err(error) => return Err(outage(error)),
        }
    }
    if refusals.len() == envelope.to().len() {
        return Err(TransportError::outage(refusals.join("; ")));
    }

    connection.command(Data).map_err(outage)?;
    match connection.message(mail) {
        Ok(_) if refusals.is_empty() => Ok(None),
        Ok(_) => Ok(Some(refusals.join("; "))),
        Err(error) if error.status().map(u16::from) == Some(TOO_LARGE_CODE) => {
            Err(TransportError::TooLarge(describe(&error)))
        }
        Err(error) if error.is_permanent() => Err(TransportError::Malformed(describe(&error))),
        Err(error) => Err(outage(error)),
    }
}

fn outage(error: SmtpError) -> TransportError {
    TransportError::outage(describe(&error))
}

fn describe(error: &SmtpError) -> String {
    if error.is_timeout() {
        return "no answer in time".into();
    }
    let description = ccrt_network::excerpt(error.to_string().as_bytes());
    if description.contains("peer certificate") {
        return format!(r#"{description}; name its authority in "ca_file", or set "insecure_skip_verify""#);
    }
    description
}
