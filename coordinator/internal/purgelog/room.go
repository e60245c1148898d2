package purgelog

import bolt "go.etcd.io/bbolt"

// The file has blocks allocated beyond the database's last page, so that purges can be recorded on a file system that
// something else has filled. They are written, since bbolt extends its file only with a hole.
const (
	roomAhead = 1 << 20
	roomStep  = 64 << 10
	// leastRoom takes the largest record, and the pages that change with it.
	leastRoom = MaxRecordSize + 2*roomStep
)

// makeRoom must not run beside a write, which may be taking the same pages.
func (j *boltJournal) makeRoom() bool {
	var end int64
	if err := j.db.View(func(tx *bolt.Tx) error { end = tx.Size(); return nil }); err != nil {
		return true // The write will tell what is wrong.
	}
	for j.allocated = max(j.allocated, end); j.allocated < end+roomAhead; j.allocated += roomStep {
		if _, err := j.file.WriteAt(zeros[:], j.allocated); err != nil {
			return j.allocated-end+int64(j.db.Stats().FreeAlloc) >= leastRoom
		}
	}
	return true
}

var zeros [roomStep]byte
