package purgelog

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/debug"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
)

var (
	metaBucket    = []byte("meta")
	headerKey     = []byte("header")
	regionsKey    = []byte("regions")
	recordsBucket = []byte("records")
)

type boltJournal struct {
	db *bolt.DB
	// file is the database's own, and allocated how much of it is known to have blocks.
	file      io.WriterAt
	allocated int64
}

// OpenFile opens the log in a bbolt file, or begins one. A file that is in use,
// damaged or of a newer format is refused and left as it is.
func OpenFile(path string, limit int) (*Log, error) {
	l, err := openFile(path, limit)
	if errors.Is(err, bolterrors.ErrTimeout) {
		return nil, fmt.Errorf("purge log %s is in use by another process", path)
	}
	if err != nil {
		return nil, fmt.Errorf("purge log %s: %w", path, err)
	}
	return l, nil
}

func openFile(path string, limit int) (l *Log, err error) {
	j := new(boltJournal)
	// bbolt panics on a page that makes no sense, and faults on one past the file's end.
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("it is damaged or cut short: %v", cause)
		}
		if err != nil && j.db != nil {
			j.db.Close()
		}
	}()
	open := func(name string, flag int, mode os.FileMode) (*os.File, error) {
		file, err := os.OpenFile(name, flag, mode)
		j.file = file
		return file, err
	}
	if j.db, err = bolt.Open(path, 0o600, &bolt.Options{Timeout: 200 * time.Millisecond, OpenFile: open}); err != nil {
		return nil, err
	}
	id, records, regions, err := j.load()
	if err == nil && id == 0 {
		id = newID()
		err = j.begin(id)
	}
	if err != nil {
		return nil, err
	}
	j.makeRoom()
	return start(id, records, regions, limit, j), nil
}

// load returns the ID 0 for an empty file.
func (j *boltJournal) load() (id int64, records []*api.PurgeRecord, regions *api.LogRegions, err error) {
	err = j.db.View(func(tx *bolt.Tx) error {
		if name, _ := tx.Cursor().First(); name == nil {
			return nil
		}
		var header []byte
		if meta := tx.Bucket(metaBucket); meta != nil {
			header = meta.Get(headerKey)
		}
		var err error
		if id, err = decodeHeader(header); err != nil {
			return err
		}
		if regions, err = decodeRegions(tx.Bucket(metaBucket).Get(regionsKey)); err != nil {
			return err
		}
		return tx.Bucket(recordsBucket).ForEach(func(_, encoded []byte) error {
			records, err = appendDecoded(records, encoded)
			return err
		})
	})
	return id, records, regions, err
}

func (j *boltJournal) begin(id int64) error {
	return j.db.Update(func(tx *bolt.Tx) error {
		if _, err := tx.CreateBucket(recordsBucket); err != nil {
			return err
		}
		meta, err := tx.CreateBucket(metaBucket)
		if err != nil {
			return err
		}
		return meta.Put(headerKey, encodeHeader(id))
	})
}

func (j *boltJournal) write(records []*api.PurgeRecord, first uint64, regions *api.LogRegions) error {
	return j.db.Update(func(tx *bolt.Tx) error {
		bucket := tx.Bucket(recordsBucket)
		bucket.FillPercent = 1 // keys only ever grow
		c := bucket.Cursor()
		for key, _ := c.First(); key != nil && binary.BigEndian.Uint64(key) < first; key, _ = c.First() {
			if err := c.Delete(); err != nil {
				return err
			}
		}
		for _, r := range records {
			encoded, err := proto.Marshal(r)
			if err != nil {
				return err
			}
			if err := bucket.Put(binary.BigEndian.AppendUint64(nil, r.Sequence), encoded); err != nil {
				return err
			}
		}
		if regions == nil {
			return nil
		}
		encoded, err := encodeRegions(regions)
		if err != nil {
			return err
		}
		return tx.Bucket(metaBucket).Put(regionsKey, encoded)
	})
}

func (j *boltJournal) close() error { return j.db.Close() }
