//! An S3 server on loopback: `moto_server`, from the Python package `moto[server]`.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use crate::support::{Run, Workspace};

pub const CREDENTIALS: [(&str, &str); 3] = [
    ("AWS_ACCESS_KEY_ID", "dummy-key-id"),
    ("AWS_SECRET_ACCESS_KEY", "dummy-secret-key"),
    ("AWS_SESSION_TOKEN", "dummy-session-token"),
];

/// Gives a process no S3 settings but these. Even a search for credentials would go no further than `endpoint`.
pub fn confine<'a>(command: &'a mut Command, endpoint: &str, credentials: &[(&str, &str)]) -> &'a mut Command {
    let endpoints = [("AWS_ENDPOINT_URL", endpoint), ("AWS_METADATA_ENDPOINT", endpoint)];
    command.env_clear().envs(endpoints).envs(credentials.iter().copied())
}

pub fn call_with_s3(space: &Workspace, endpoint: &str, credentials: &[(&str, &str)], arguments: &[&str]) -> Run {
    space.finish(confine(&mut space.command(arguments), endpoint, credentials).output().unwrap())
}

pub struct Moto {
    process: Child,
    address: SocketAddr,
}

impl Moto {
    /// The server has one bucket, named `bucket`.
    pub fn start() -> Self {
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let mut command = Command::new("moto_server");
        command.args(["--host", "127.0.0.1", "--port", &address.port().to_string()]).envs(CREDENTIALS);
        let process = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().expect("moto_server is on the PATH");
        let mut server = Self { process, address };
        while TcpStream::connect(address).is_err() {
            assert!(server.process.try_wait().unwrap().is_none(), "moto_server did not start");
            std::thread::sleep(Duration::from_millis(100));
        }
        server.put("bucket", b"");
        server
    }

    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address)
    }

    /// `path` is `bucket/key`, escaped as in a URL.
    pub fn put(&self, path: &str, content: &[u8]) {
        self.request("PUT", path, content);
    }

    /// The bucket's keys, in XML.
    pub fn list(&self, bucket: &str) -> String {
        self.request("GET", bucket, b"")
    }

    fn request(&self, method: &str, path: &str, content: &[u8]) -> String {
        let (mut stream, mut answer) = (TcpStream::connect(self.address).unwrap(), String::new());
        // The server checks no signature, but lets only a signed request replace an object.
        let signed = "Authorization: AWS4-HMAC-SHA256 Credential=dummy/20200101/us-east-1/s3/aws4_request";
        let (host, length) = (self.address, content.len());
        write!(stream, "{method} /{path} HTTP/1.0\r\nHost: {host}\r\n{signed}\r\nContent-Length: {length}\r\n\r\n")
            .unwrap();
        stream.write_all(content).unwrap();
        stream.read_to_string(&mut answer).unwrap();
        assert_eq!(answer.split(' ').nth(1), Some("200"), "{answer}");
        answer
    }
}

impl Drop for Moto {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}
