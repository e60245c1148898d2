package purgelog

import (
	"context"
	"errors"
	"fmt"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
)

const (
	etcdTimeout = 3 * time.Second
	etcdPage    = 2048
	// etcdAttempts outlasts the loss of one member, with a call under way on it.
	etcdAttempts = 3
)

var errFenced = errors.New("another coordinator has become the leader")

// Etcd is a leader's hold on the log in etcd.
type Etcd struct {
	Client clientv3.KV
	// Prefix begins every key.
	Prefix string
	// Fence holds only while the caller leads. No write happens without it.
	Fence clientv3.Cmp
	// Failed is called when a write fails. It may have been committed all the
	// same, so the caller must close the log, and open it again if it still leads.
	Failed func(error)
}

type etcdJournal struct {
	Etcd
	life   context.Context
	broken error
	// The header's value, and how often it has been written.
	encodedHeader string
	version       int64
}

// OpenEtcd opens the log in etcd, or begins one. Writes fail once life has ended.
func OpenEtcd(life context.Context, e Etcd, limit int) (*Log, error) {
	j := &etcdJournal{Etcd: e, life: life}
	id, err := j.header()
	if err != nil {
		return nil, fmt.Errorf("purge log in etcd: %w", err)
	}
	records, err := j.load()
	if err != nil {
		return nil, fmt.Errorf("purge log in etcd: %w", err)
	}
	regions, err := j.regions()
	if err != nil {
		return nil, fmt.Errorf("purge log in etcd: %w", err)
	}
	return start(id, records, regions, limit, j), nil
}

func (j *etcdJournal) key(sequence uint64) string {
	return fmt.Sprintf("%srecords/%016x", j.Prefix, sequence)
}

func (j *etcdJournal) headerKey() string { return j.Prefix + "header" }

func (j *etcdJournal) regionsKey() string { return j.Prefix + "regions" }

// fenced may run its operations more than once.
func (j *etcdJournal) fenced(ops ...clientv3.Op) (reply *clientv3.TxnResponse, err error) {
	for range etcdAttempts {
		ctx, cancel := context.WithTimeout(j.life, etcdTimeout)
		reply, err = j.Client.Txn(ctx).If(j.Fence).Then(ops...).Commit()
		cancel()
		if err == nil && !reply.Succeeded {
			return nil, errFenced
		} else if err == nil || j.life.Err() != nil {
			break
		}
	}
	return reply, err
}

// change applies operations once, even if a member that hung delivers an early
// attempt long afterwards: each change writes the header again, and holds only if
// nothing has since the last.
func (j *etcdJournal) change(ops ...clientv3.Op) error {
	key := j.headerKey()
	unchanged := []clientv3.Cmp{clientv3.Compare(clientv3.Version(key), "=", j.version)}
	reply, err := j.fenced(clientv3.OpTxn(unchanged, append(ops, clientv3.OpPut(key, j.encodedHeader)), nil), clientv3.OpGet(key))
	if err != nil {
		return err
	}
	found := reply.Responses[1].GetResponseRange().GetKvs()
	if len(found) == 0 || found[0].Version != j.version+1 {
		return errors.New("something else has changed the log's header")
	}
	j.version++
	return nil
}

func (j *etcdJournal) header() (id int64, err error) {
	reply, err := j.fenced(clientv3.OpGet(j.headerKey()))
	if err != nil {
		return 0, err
	}
	if found := reply.Responses[0].GetResponseRange().GetKvs(); len(found) > 0 {
		j.encodedHeader, j.version = string(found[0].Value), found[0].Version
		return decodeHeader(found[0].Value)
	}
	id = newID()
	j.encodedHeader = string(encodeHeader(id))
	return id, j.change(clientv3.OpDelete(j.Prefix+"records/", clientv3.WithPrefix()), clientv3.OpDelete(j.regionsKey()))
}

func (j *etcdJournal) regions() (*api.LogRegions, error) {
	reply, err := j.fenced(clientv3.OpGet(j.regionsKey()))
	if err != nil {
		return nil, err
	}
	var encoded []byte
	if found := reply.Responses[0].GetResponseRange().GetKvs(); len(found) > 0 {
		encoded = found[0].Value
	}
	return decodeRegions(encoded)
}

// load needs no snapshot: while the fence holds, nobody else writes.
func (j *etcdJournal) load() (records []*api.PurgeRecord, err error) {
	end := clientv3.WithRange(clientv3.GetPrefixRangeEnd(j.Prefix + "records/"))
	for next := uint64(0); ; next = records[len(records)-1].Sequence + 1 {
		reply, err := j.fenced(clientv3.OpGet(j.key(next), end, clientv3.WithLimit(etcdPage)))
		if err != nil {
			return nil, err
		}
		page := reply.Responses[0].GetResponseRange()
		for _, kv := range page.GetKvs() {
			if records, err = appendDecoded(records, kv.Value); err != nil {
				return nil, err
			}
		}
		if !page.GetMore() {
			return records, nil
		}
	}
}

func (j *etcdJournal) write(records []*api.PurgeRecord, first uint64, regions *api.LogRegions) error {
	if j.broken != nil {
		return j.broken
	}
	ops := []clientv3.Op{clientv3.OpDelete(j.key(0), clientv3.WithRange(j.key(first)))}
	for _, r := range records {
		encoded, err := proto.Marshal(r)
		if err != nil {
			return err
		}
		ops = append(ops, clientv3.OpPut(j.key(r.Sequence), string(encoded)))
	}
	if regions != nil {
		encoded, err := encodeRegions(regions)
		if err != nil {
			return err
		}
		ops = append(ops, clientv3.OpPut(j.regionsKey(), string(encoded)))
	}
	if j.broken = j.change(ops...); j.broken != nil {
		j.Failed(j.broken)
	}
	return j.broken
}

func (*etcdJournal) makeRoom() bool { return true }

func (*etcdJournal) close() error { return nil }
