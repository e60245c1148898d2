package purgelog

import (
	"errors"
	"fmt"

	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
)

// Every journal stores a header, and each record as a protobuf PurgeRecord. In
// bbolt the header is meta/header, and the bucket records maps each sequence
// number to its record. In etcd they are purges/header and purges/records/<number>.
//
// A log that has followed another region also stores a byte of version and a
// protobuf LogRegions, as meta/regions or purges/regions.

const regionsVersion = 1

const headerFormat = "covey purge log %d %d"

func encodeHeader(id int64) []byte { return fmt.Appendf(nil, headerFormat, formatVersion, id) }

func decodeHeader(header []byte) (id int64, err error) {
	var version int
	_, err = fmt.Sscanf(string(header), headerFormat, &version, &id)
	switch {
	case version > formatVersion:
		return 0, fmt.Errorf("its format is version %d, and this build reads version %d", version, formatVersion)
	case err != nil:
		return 0, errors.New("it is not a purge log")
	}
	return id, nil
}

// appendDecoded adds a stored record to those before it.
func appendDecoded(records []*api.PurgeRecord, encoded []byte) ([]*api.PurgeRecord, error) {
	r := new(api.PurgeRecord)
	if err := proto.Unmarshal(encoded, r); err != nil || r.Sequence == 0 {
		return nil, errors.New("a record is damaged")
	}
	if n := len(records); n > 0 && r.Sequence != records[n-1].Sequence+1 {
		return nil, fmt.Errorf("record %d is missing", records[n-1].Sequence+1)
	}
	return append(records, r), nil
}

func encodeRegions(regions *api.LogRegions) ([]byte, error) {
	return proto.MarshalOptions{}.MarshalAppend([]byte{regionsVersion}, regions)
}

// decodeRegions returns nil if nothing is stored.
func decodeRegions(encoded []byte) (*api.LogRegions, error) {
	regions := new(api.LogRegions)
	switch {
	case len(encoded) == 0:
		return nil, nil
	case encoded[0] > regionsVersion:
		return nil, fmt.Errorf("its positions in other regions are of version %d, and this build reads version %d", encoded[0], regionsVersion)
	case encoded[0] == 0 || proto.Unmarshal(encoded[1:], regions) != nil:
		return nil, errors.New("its positions in other regions are damaged")
	}
	return regions, nil
}
