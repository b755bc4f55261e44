//! Reads a column's dictionary only if a page needs it.
//!
//! Writers start a column of doubles with a dictionary and give it up after a megabyte. The decoder would unpack that
//! for every slice of the row group, though most slices hold plain pages only.

use parquet::basic::Encoding;
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::errors::Result;

pub struct LateDictionary<R> {
    pages: R,
    /// A second reader of the column, which stands before its dictionary.
    dictionary: Option<R>,
    /// The page that waits while the dictionary is handed over.
    held: Option<Page>,
}

impl<R: PageReader> LateDictionary<R> {
    pub fn new(open: impl Fn() -> Result<R>) -> Result<Self> {
        let mut pages = open()?;
        let has_dictionary = pages.peek_next_page()?.is_some_and(|page| page.is_dict);
        let dictionary = has_dictionary.then(|| pages.skip_next_page().and_then(|()| open())).transpose()?;
        Ok(Self { pages, dictionary, held: None })
    }
}

impl<R: PageReader> PageReader for LateDictionary<R> {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        let page = self.held.take().map_or_else(|| self.pages.get_next_page(), |page| Ok(Some(page)))?;
        let is_coded = |page: &Page| matches!(page.encoding(), Encoding::RLE_DICTIONARY | Encoding::PLAIN_DICTIONARY);
        let Some(mut dictionary) = self.dictionary.take_if(|_| page.as_ref().is_some_and(is_coded)) else {
            return Ok(page);
        };
        self.held = page;
        dictionary.get_next_page()
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>> {
        let Some(page) = &self.held else { return self.pages.peek_next_page() };
        Ok(Some(PageMetadata { num_rows: None, num_levels: Some(page.num_values() as usize), is_dict: false }))
    }

    fn skip_next_page(&mut self) -> Result<()> {
        self.held.take().map_or_else(|| self.pages.skip_next_page(), |_| Ok(()))
    }
}

impl<R: PageReader> Iterator for LateDictionary<R> {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}
