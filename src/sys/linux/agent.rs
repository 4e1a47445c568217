//! Asking an ssh-agent (draft-ietf-sshm-ssh-agent) about an Ed25519 key.

use std::io;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use ssh_agent_lib::blocking::Client;
use ssh_agent_lib::proto::{PublicCredential, SignRequest};
use ssh_agent_lib::ssh_key::public::{Ed25519PublicKey, KeyData};

fn connect(socket: &Path, timeout: Duration) -> io::Result<Client<UnixStream>> {
    let stream = UnixStream::connect(socket)?;
    stream.set_read_timeout(Some(timeout))?;
    stream.set_write_timeout(Some(timeout))?;
    Ok(Client::new(stream))
}

fn credential(key: [u8; 32]) -> PublicCredential {
    PublicCredential::Key(KeyData::Ed25519(Ed25519PublicKey(key)))
}

pub(crate) fn has_key(socket: &Path, key: [u8; 32], timeout: Duration) -> io::Result<bool> {
    let identities = connect(socket, timeout)?.request_identities().map_err(io::Error::other)?;
    Ok(identities.iter().any(|identity| identity.credential == credential(key)))
}

pub(crate) fn sign(
    socket: &Path,
    key: [u8; 32],
    message: &[u8],
    timeout: Duration,
) -> io::Result<[u8; 64]> {
    let request = SignRequest { credential: credential(key), data: message.to_vec(), flags: 0 };
    let signature = connect(socket, timeout)?.sign(request);
    let signature =
        signature.map_err(|_| io::Error::other("it has refused, or has not answered"))?;
    signature.as_bytes().try_into().map_err(|_| io::Error::other("its signature is not Ed25519"))
}
