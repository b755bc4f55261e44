//! Files on a local disk and objects in S3, behind one blocking interface.

use std::fmt;
use std::fs::{self, File, Metadata};
use std::io::{self, BufRead, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use bytes::{Buf, Bytes};
use serde::{Deserialize, Serialize};

use super::s3;

const S3_SCHEME: &str = "s3://";

/// A file or folder, or an object or prefix.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Location {
    Local(PathBuf),
    S3(s3::Address),
}

/// One version of a file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Object {
    pub location: Location,
    pub bytes: u64,
    /// The inode and time of modification, or the entity tag.
    pub version: String,
}

/// Whether a path is an address in S3, and so relative to no folder.
pub fn is_remote(path: &Path) -> bool {
    matches!(Location::parse(path), Location::S3(_))
}

impl Location {
    pub fn parse(path: &Path) -> Self {
        match path.to_str().and_then(|text| text.strip_prefix(S3_SCHEME)) {
            Some(address) => Self::S3(s3::Address::parse(address)),
            None => Self::Local(path.to_owned()),
        }
    }

    /// The inverse of [`Self::parse`].
    pub fn to_path(&self) -> PathBuf {
        match self {
            Self::Local(path) => path.clone(),
            Self::S3(address) => format!("{S3_SCHEME}{}/{}", address.bucket, address.key).into(),
        }
    }

    #[cfg(any(test, feature = "cluster"))]
    pub fn join(&self, name: &str) -> Self {
        Self::parse(&self.to_path().join(name))
    }

    /// The file here; `None` for a folder or for nothing.
    pub fn find(&self) -> io::Result<Option<Object>> {
        match self {
            Self::Local(path) => match fs::metadata(path) {
                Ok(metadata) => Ok(metadata.is_file().then(|| Object::local(path.clone(), &metadata))),
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
                Err(error) => Err(error),
            },
            Self::S3(address) => address.find(),
        }
    }

    /// The files at any depth below, in no order. Those with a name on their way down that `skip` picks are left out.
    pub fn list(&self, skip: impl Fn(&str) -> bool) -> io::Result<Vec<Object>> {
        let folder = match self {
            Self::Local(folder) => folder,
            Self::S3(address) => return address.list(skip),
        };
        let walk = walkdir::WalkDir::new(folder).follow_links(true).into_iter();
        let mut objects = Vec::new();
        for entry in walk.filter_entry(|entry| entry.depth() == 0 || !skip(&entry.file_name().to_string_lossy())) {
            // A broken link with a skipped name, such as an editor's lock, fails before the filter sees it.
            let name =
                entry.as_ref().err().filter(|error| error.depth() > 0).and_then(|error| error.path()?.file_name());
            if name.is_some_and(|name| skip(&name.to_string_lossy())) {
                continue;
            }
            let entry = entry?;
            if entry.file_type().is_file() {
                objects.push(Object::local(entry.path().to_owned(), &entry.metadata()?));
            }
        }
        Ok(objects)
    }

    /// Writes a whole file at once, so that a reader sees all of it or none. Locally only its owner can read it.
    #[cfg(any(test, feature = "cluster"))]
    pub fn put(&self, content: Bytes) -> io::Result<()> {
        use std::io::Write;
        use std::os::unix::fs::DirBuilderExt;

        match self {
            Self::Local(path) => {
                let folder = path.parent().unwrap_or(Path::new("."));
                fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
                let mut file = tempfile::NamedTempFile::new_in(folder)?;
                file.write_all(&content)?;
                file.persist(path).map(drop).map_err(|failure| failure.error)
            }
            Self::S3(address) => address.put(content),
        }
    }

    /// Bytes of whichever version is there now.
    #[cfg(any(test, feature = "cluster"))]
    pub fn get(&self, range: Range<u64>) -> io::Result<Bytes> {
        match self {
            Self::Local(path) => read_at(&File::open(path)?, range),
            Self::S3(address) => address.get(range, None),
        }
    }

    /// Removes a folder or prefix with all that is below it.
    #[cfg(any(test, feature = "cluster"))]
    pub fn delete_all(&self) -> io::Result<()> {
        match self {
            Self::Local(folder) => match fs::remove_dir_all(folder) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
                outcome => outcome,
            },
            Self::S3(address) => address.delete_all(),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_path().display().fmt(formatter)
    }
}

/// The error for a file that is no longer the version that was listed.
pub(super) fn changed() -> io::Error {
    io::Error::other("it changed during the run")
}

impl Object {
    fn local(path: PathBuf, metadata: &Metadata) -> Self {
        let version = format!("{}-{}.{}", metadata.ino(), metadata.mtime(), metadata.mtime_nsec());
        Self { location: Location::Local(path), bytes: metadata.len(), version }
    }

    /// Whether the file is still there, in this version.
    pub fn is_current(&self) -> io::Result<bool> {
        Ok(self.location.find()?.as_ref() == Some(self))
    }

    /// Opens this version and no other.
    pub fn open(&self) -> io::Result<Reader> {
        match &self.location {
            Location::Local(path) => {
                let file = File::open(path)?;
                let same = Self::local(path.clone(), &file.metadata()?) == *self;
                if same { Ok(Reader::Local(file)) } else { Err(changed()) }
            }
            Location::S3(address) => Ok(Reader::S3(address.clone(), self.version.clone())),
        }
    }

    pub fn stream(&self) -> io::Result<Stream> {
        Ok(Stream { reader: self.open()?, length: self.bytes, position: 0, buffer: Bytes::new(), step: 1 << 16 })
    }
}

/// Reads ranges of an open file, from any thread.
pub enum Reader {
    Local(File),
    S3(s3::Address, String),
}

impl Reader {
    pub fn read(&self, range: Range<u64>) -> io::Result<Bytes> {
        match self {
            Self::Local(file) => read_at(file, range),
            Self::S3(address, version) => address.get(range, Some(version)),
        }
    }

    /// Whether a read costs a round trip, so that few large ones are better than many small ones.
    pub fn is_remote(&self) -> bool {
        matches!(self, Self::S3(..))
    }
}

/// Exactly the bytes in `range`, read into memory that is not cleared first.
pub fn read_at(file: &File, range: Range<u64>) -> io::Result<Bytes> {
    let length = range.end.saturating_sub(range.start) as usize;
    let mut bytes = Vec::<u8>::new();
    bytes.try_reserve_exact(length)?;
    while bytes.len() < length {
        let (filled, offset) = (bytes.len(), range.start + bytes.len() as u64);
        // SAFETY: the capacity is at least `length`, and `pread` writes no more than the bytes still wanted.
        let count = unsafe {
            libc::pread(file.as_raw_fd(), bytes.as_mut_ptr().add(filled).cast(), length - filled, offset as _)
        };
        match usize::try_from(count).map_err(|_| io::Error::last_os_error()) {
            Ok(0) => return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the file is cut short")),
            // SAFETY: `pread` has just initialised these bytes.
            Ok(count) => unsafe { bytes.set_len(filled + count) },
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(bytes.into())
}

/// Reads a file from front to back, in steps that grow, so that a look at its header stays cheap.
pub struct Stream {
    reader: Reader,
    length: u64,
    position: u64,
    buffer: Bytes,
    step: u64,
}

impl BufRead for Stream {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.buffer.is_empty() && self.position < self.length {
            self.buffer = self.reader.read(self.position..self.length.min(self.position + self.step))?;
            self.step = (self.step * 2).min(if self.reader.is_remote() { 8 << 20 } else { 256 << 10 });
        }
        Ok(&self.buffer)
    }

    fn consume(&mut self, count: usize) {
        self.buffer.advance(count);
        self.position += count as u64;
    }
}

impl Read for Stream {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(into)?;
        self.consume(count);
        Ok(count)
    }
}

impl Seek for Stream {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let target = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
            SeekFrom::End(offset) => self.length.checked_add_signed(offset),
        };
        let target = target.ok_or(io::ErrorKind::InvalidInput)?;
        match target.checked_sub(self.position).filter(|ahead| *ahead <= self.buffer.len() as u64) {
            Some(ahead) => self.buffer.advance(ahead as usize),
            None => self.buffer.clear(),
        }
        self.position = target;
        Ok(target)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_stores_lists_and_deletes() {
        let folder = tempfile::tempdir().unwrap();
        let root = Location::Local(folder.path().join("scratch"));
        let file = root.join("run/part 0%.bin");
        file.put(Bytes::from_static(b"0123456789")).unwrap();
        root.join("_hidden/other.bin").put(Bytes::from_static(b"x")).unwrap();
        assert_eq!(file.get(2..5).unwrap(), &b"234"[..]);

        let listed = root.list(|name| name.starts_with('_')).unwrap();
        assert_eq!(listed, [file.find().unwrap().unwrap()]);
        let (mut stream, mut rest) = (listed[0].stream().unwrap(), String::new());
        stream.seek(SeekFrom::End(-3)).unwrap();
        stream.read_to_string(&mut rest).unwrap();
        assert_eq!(rest, "789");

        file.put(Bytes::from_static(b"9876543210")).unwrap();
        assert!(!listed[0].is_current().unwrap());
        assert!(listed[0].open().and_then(|reader| reader.read(0..1)).unwrap_err().to_string().contains("changed"));
        root.delete_all().unwrap();
        assert_eq!(file.find().unwrap(), None);
    }
}
