package disk

// The folder's format, version 2. The store fills in the state, the index and the
// records, and has in its testdata a folder of each version, which every later
// release must open.
//
// The folder is locked with flock while an edge uses it. Words are 32 bits and
// little-endian, and checksums are CRC-32C. A number is a zigzag varint, and a
// string is its length as an unsigned varint and then its bytes.
//
// Its files:
//
//   - format: "covey-cache 2" and a newline.
//   - purges: two words, the size and the checksum of the notes that follow. Notes
//     are appended and synced before those words change, and what lies beyond
//     that size does not count. A note is a string, which holds: two numbers,
//     which count starts and changes of position; the edge's ID and its position in the purge log (strings; the
//     position is a version byte and a protobuf LogPosition); and the rules since
//     the last note. A rule is its kind (number: 2 prefix, 3 tag), its value
//     (string), and the times of the hard and of the soft purge (numbers, or 0).
//     One of kind 6 has no times, and its value is a PurgeFilter that narrows the
//     next.
//   - 0000000001.log: a segment, which is records end to end. Of two with one key,
//     the later counts.
//   - 0000000001.idx: the header and label of each of those records.
//   - index: a checkpoint, in sections that each follow two words, their size and
//     checksum. The first lists the segments, next to be reclaimed first, as four
//     numbers each: its own, its slot, and how much of its two files the
//     checkpoint covers. The store's checkpoint.go describes the others.
//
// The last two are shortcuts. The segments alone say what is stored.
//
// A record:
//
//   - The mark, 4 bytes: "LIVE", "soft" or "----". A purge overwrites it in the
//     segment.
//   - The header, four words: the label's size, the size of the rest, the front's
//     checksum, and a checksum of those three and the label.
//   - The label: the byte 1 (the encoding's version), name and variant (strings),
//     slice (number), tags (string, one a line), when the fetch began, flags
//     (1 tracked, 2 detached) and the body's size (numbers), and the page (8 bytes).
//   - The front, which begins the rest. Six words: its own size; how many bytes
//     before and after the record's start belong to the same page; the body's
//     size; and its segment and offset, or zeros if it follows. Then a checksum
//     for each 64 KiB of the body. Then the head, as numbers: soft-purged, status,
//     flags, birth, fresh until, the windows of stale-while-revalidate and
//     stale-if-error, total size and fetch time; the header block (string); and
//     the body's size (unsigned).
//   - The body, unless the record is detached: a revalidation writes one that
//     points to the body of an earlier record, whatever that one's mark.
//   - Padding to a multiple of 16 bytes.
//
// Times are nanoseconds, on disk since the Unix epoch. Edges send each other the
// label up to the time of the fetch, the head and the body, with times counted
// from the moment of the request, so their clocks need not agree.
//
// Version 1 differs as follows. Its segments are read where they are, until they
// are reclaimed.
//
//   - A segment is named 0000000001.seg. A record's label ends with the time of
//     the fetch. Its rest is the head and the body, under the one checksum.
//   - There is no index. In place of purges there is state: a checksum, and the
//     content of one note without its two numbers.
