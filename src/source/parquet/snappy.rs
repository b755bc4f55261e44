//! Unpacks Snappy pages into buffers that are used again. The stock reader clears a new one for each page, which takes
//! as long as unpacking doubles does.

use std::cell::RefCell;

use bytes::Bytes;
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::errors::{ParquetError, Result};

/// A larger buffer is not kept for the next page.
const KEPT_BYTES: usize = 2 << 20;

thread_local! {
    /// The page that was dropped last. A column drops its page just before the next column asks for one.
    static SPARE: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

struct Recycled(Vec<u8>);

impl AsRef<[u8]> for Recycled {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Recycled {
    fn drop(&mut self) {
        if (KEPT_BYTES / 32..=KEPT_BYTES).contains(&self.0.len()) {
            // A thread that is ending has no further use for it.
            let _ = SPARE.try_with(|spare| spare.replace(std::mem::take(&mut self.0)));
        }
    }
}

/// The first `plain` bytes are not packed.
fn unpack(page: &[u8], plain: usize) -> Result<Bytes> {
    let (head, packed) = page.split_at_checked(plain).ok_or_else(|| ParquetError::EOF("a page is cut short".into()))?;
    let length = plain + snap::raw::decompress_len(packed)?;
    // Three packed bytes stand for 64 at most, so a damaged length is refused before its memory is taken.
    if length > plain + 22 * packed.len() {
        return Err(ParquetError::General("a page declares more bytes than it can hold".into()));
    }
    let fits = |spare: &Vec<u8>| (length..2 * length).contains(&spare.capacity());
    let mut buffer = SPARE.with_borrow_mut(|spare| if fits(spare) { std::mem::take(spare) } else { Vec::new() });
    buffer.try_reserve_exact(length.saturating_sub(buffer.len())).map_err(std::io::Error::from)?;
    buffer.resize(length, 0);
    buffer[..plain].copy_from_slice(head);
    if !packed.is_empty() {
        snap::raw::Decoder::new().decompress(packed, &mut buffer[plain..])?;
    }
    Ok(Bytes::from_owner(Recycled(buffer)))
}

/// Over a reader that takes its pages to be uncompressed.
pub struct Snappy(pub Box<dyn PageReader>);

impl PageReader for Snappy {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        let mut page = self.0.get_next_page()?;
        match &mut page {
            None | Some(Page::DataPageV2 { is_compressed: false, .. }) => {}
            Some(Page::DataPage { buf, .. } | Page::DictionaryPage { buf, .. }) => *buf = unpack(buf, 0)?,
            Some(Page::DataPageV2 { buf, def_levels_byte_len, rep_levels_byte_len, .. }) => {
                *buf = unpack(buf, *def_levels_byte_len as usize + *rep_levels_byte_len as usize)?;
            }
        }
        Ok(page)
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>> {
        self.0.peek_next_page()
    }

    fn skip_next_page(&mut self) -> Result<()> {
        self.0.skip_next_page()
    }
}

impl Iterator for Snappy {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}
