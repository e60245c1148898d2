package purgelog

import (
	"path/filepath"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/covey-cdn/covey/api"
)

func appendFrom(t *testing.T, l *Log, region string, reached uint64) {
	t.Helper()
	if _, err := l.AppendFrom(t.Context(), region, &api.LogPosition{Log: 7, Sequence: reached}, tag(region)); err != nil {
		t.Fatal(err)
	}
}

func TestPositionsInOtherRegionsOutliveTheirRecords(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	l := open(t, path, 2)
	mustAppend(t, l, "a")
	appendFrom(t, l, "eu", 40)
	mustAppend(t, l, "b")
	for i := range uint64(3) {
		appendFrom(t, l, "ap", i+1)
	}
	l.Close()
	l = open(t, path, 2)
	if p := l.Progress(); p.Head != 6 || p.Own != 3 || p.Followed["eu"].GetSequence() != 40 || p.Followed["ap"].GetSequence() != 3 {
		t.Errorf("progress = %+v", p)
	}
	mustAppend(t, l, "c")
	// Records 4 and 5 are gone, but were not this region's.
	if records, through, complete := l.OwnAfter(3); !complete || through != 7 || len(records) != 1 || records[0].Sequence != 7 {
		t.Errorf("after 3: %v, through %d, %v", records, through, complete)
	}
	for _, sequence := range []uint64{2, 8} {
		if _, _, complete := l.OwnAfter(sequence); complete {
			t.Errorf("the log claims to know what follows %d", sequence)
		}
	}
}

func TestLogThatAnEarlierReleaseTrimmedDoesNotClaimToBeComplete(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	l := open(t, path, 2)
	appendFrom(t, l, "eu", 1)
	j := l.journal
	if err := j.write([]*api.PurgeRecord{{Sequence: 2, Purges: tag("a")}, {Sequence: 3, Purges: tag("b")}}, 1, nil); err != nil {
		t.Fatal(err)
	}
	if err := j.write([]*api.PurgeRecord{{Sequence: 4, Purges: tag("c")}}, 3, nil); err != nil {
		t.Fatal(err)
	}
	l.Close()
	if _, _, complete := open(t, path, 2).OwnAfter(1); complete {
		t.Error("record 2 is gone unnoticed")
	}
}

func TestLogWithoutRegionsStoresNothingOfThem(t *testing.T) {
	l := open(t, filepath.Join(t.TempDir(), "log"), 1)
	mustAppend(t, l, "a")
	mustAppend(t, l, "b")
	_ = l.journal.(*boltJournal).db.View(func(tx *bolt.Tx) error {
		if stored := tx.Bucket(metaBucket).Get(regionsKey); stored != nil {
			t.Errorf("stored %q", stored)
		}
		return nil
	})
}
