package disk

// The folder's format, version 1. The store fills in the state and the records,
// and has in its testdata a folder that every later release must open.
//
// The folder is locked with flock while an edge uses it. Words are 32 bits and
// little-endian, and checksums are CRC-32C. A number is a zigzag varint, and a
// string is its length as an unsigned varint and then its bytes.
//
// Its files:
//
//   - format: "covey-cache 1" and a newline.
//   - state, which is replaced by renaming: a checksum of the rest; the edge's ID
//     and its position in the purge log (strings; the position is a version byte
//     and a protobuf LogPosition); then each rule that no sweep has finished: its
//     kind (number: 2 prefix, 3 tag), its value (string), and the times of the
//     hard and of the soft purge (numbers, or 0). A rule of kind 6 has no times,
//     and its value is a PurgeFilter that narrows the next.
//   - 0000000001.seg: records, end to end. Of two with one key, the later counts.
//   - 0000000001.idx: the header and label of each of those records, for a quick
//     start and for sweeps.
//
// A record:
//
//   - The mark, 4 bytes: "LIVE", "soft" or "----". A purge overwrites it in the
//     segment.
//   - The header, four words: the label's size, the size of the rest, the rest's
//     checksum, and a checksum of those three and the label.
//   - The label: the byte 1 (the encoding's version), name and variant (strings),
//     slice (number), tags (string, one a line), and when the fetch began (number).
//   - The rest. Numbers: soft-purged, status, flags, birth, fresh until, the
//     windows of stale-while-revalidate and stale-if-error, total size and fetch
//     time. Then the header block and the body (strings).
//
// Times are nanoseconds, on disk since the Unix epoch. Edges send each other the
// same label and rest, with times counted from the moment of the request, so
// their clocks need not agree.
