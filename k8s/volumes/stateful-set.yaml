- {op: replace, path: /kind, value: StatefulSet}
- {op: remove, path: /spec/strategy}
- {op: add, path: /spec/serviceName, value: covey-gossip}
# No edge needs another in order to start. Updates still go one at a time.
- {op: add, path: /spec/podManagementPolicy, value: Parallel}
- op: add
  path: /spec/volumeClaimTemplates
  value:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 100Gi
