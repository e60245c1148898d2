apiVersion: apps/v1
kind: Deployment
metadata:
  name: covey-edge
spec:
  # An old edge hands its pages to a new one that is already there.
  strategy:
    rollingUpdate:
      maxSurge: 1
      maxUnavailable: 0
  # As long as warm_up, so that a rollout waits for each new edge to take load.
  minReadySeconds: 30
  selector:
    matchLabels:
      app.kubernetes.io/component: edge
  template:
    metadata:
      labels:
        app.kubernetes.io/component: edge
    spec:
      automountServiceAccountToken: false
      # A service named covey would otherwise set COVEY_* variables.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 100
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/component: edge
      containers:
        - name: edge
          image: covey
          args: [edge, --config=/etc/covey/covey.yaml]
          env:
            - name: COVEY_ID
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: COVEY_ADVERTISE
              valueFrom:
                fieldRef:
                  fieldPath: status.podIP
          ports:
            - {name: http, containerPort: 8080}
            - {name: https, containerPort: 8443}
            - {name: http3, containerPort: 8443, protocol: UDP}
            - {name: peer, containerPort: 7948}
            - {name: admin, containerPort: 9080}
            - {name: gossip, containerPort: 7946}
            - {name: gossip-udp, containerPort: 7946, protocol: UDP}
            - {name: grpc, containerPort: 7947}
          # The pod must stay ready until the load balancer has noticed that it is
          # terminating, or kube-proxy drops what still arrives. Make this longer
          # than the balancer's health check interval times its unhealthy threshold.
          lifecycle:
            preStop:
              sleep: {seconds: 30}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: "1", memory: 1536Mi, ephemeral-storage: 12Gi}
            limits: {cpu: "2", memory: 1536Mi, ephemeral-storage: 13Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: config, mountPath: /etc/covey, readOnly: true}
            - {name: secret, mountPath: /run/covey, readOnly: true}
            - {name: data, mountPath: /var/lib/covey}
      volumes:
        - name: config
          configMap:
            name: covey
        - name: secret
          secret:
            secretName: covey
        - name: data
          emptyDir:
            sizeLimit: 12Gi
