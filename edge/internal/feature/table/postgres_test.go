//go:build postgres

package table_test

import (
	"database/sql"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"
	"time"

	_ "github.com/lib/pq"
)

// postgres is a server of the test's own, which listens only on a socket in its temporary folder.
type postgres struct {
	t   testing.TB
	dir string
}

func startPostgres(t testing.TB) *postgres {
	t.Helper()
	// The folders above t.TempDir are closed to other users, and its path can be too long for a socket.
	dir, err := os.MkdirTemp("", "covey-pg")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	p, data := &postgres{t, dir}, filepath.Join(dir, "data")
	initdb := p.command("initdb", "-D", data, "-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C.UTF-8", "--no-sync")
	if out, err := initdb.CombinedOutput(); err != nil {
		t.Fatalf("initdb: %v\n%s", err, out)
	}
	// Offsets in this zone change by half an hour, and once had seconds.
	server := p.command("postgres", "-D", data, "-k", dir, "-h", "", "-F", "-c", "jit=off", "-c", "timezone=Australia/Lord_Howe")
	if err := server.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = server.Process.Signal(os.Interrupt)
		_ = server.Wait()
	})
	db, giveUp := p.connect("postgres"), time.After(time.Minute)
	for poll := time.Tick(10 * time.Millisecond); db.Ping() != nil; {
		select {
		case <-poll:
		case <-giveUp:
			t.Fatalf("PostgreSQL did not start: %v", db.Ping())
		}
	}
	p.exec("create role anon login; create role guest login; create role alice login")
	return p
}

// command runs one of the server's programs, which Debian keeps off the PATH, and which refuse to run as root.
func (p *postgres) command(name string, args ...string) *exec.Cmd {
	p.t.Helper()
	if found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/" + name); len(found) > 0 {
		name = found[len(found)-1]
	}
	cmd := exec.Command(name, args...)
	if cmd.Dir = p.dir; os.Geteuid() != 0 {
		return cmd
	}
	nobody, err := user.Lookup("nobody")
	if err != nil {
		p.t.Fatal(err)
	}
	uid, _ := strconv.Atoi(nobody.Uid)
	gid, _ := strconv.Atoi(nobody.Gid)
	if err := os.Chown(p.dir, uid, gid); err != nil {
		p.t.Fatal(err)
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}}
	return cmd
}

func (p *postgres) connect(role string) *sql.DB {
	p.t.Helper()
	db, err := sql.Open("postgres", fmt.Sprintf("host=%s port=5432 user=%s dbname=postgres sslmode=disable binary_parameters=yes", p.dir, role))
	if err != nil {
		p.t.Fatal(err)
	}
	db.SetMaxIdleConns(16)
	p.t.Cleanup(func() { db.Close() })
	return db
}

func (p *postgres) exec(statements string) {
	p.t.Helper()
	db := p.connect("postgres")
	defer db.Close()
	if _, err := db.Exec(statements); err != nil {
		p.t.Fatal(err)
	}
}
